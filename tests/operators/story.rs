//! A deployment's whole life. `Site::carry_out` also tries each order with less than a quorum.

use super::site::*;

#[test]
fn on_the_simulator() {
    story("sim");
}

#[cfg(feature = "tpm")]
#[test]
fn on_a_tpm() {
    story("tpm");
}

fn story(platform: &'static str) {
    let mut site = Site::found(platform);
    let founded = site.kcs("attest").exits(0);
    site.kcs("vault create").exits(0);
    let key = vault_key(&site);
    site.issue_mandate("spent", uses(1));
    site.buy("spent", 1).exits(0);

    change_policy(&site, founded["policy_hash"].as_str().unwrap());
    rotate(&site);
    upgrade(&mut site, platform);
    assert_eq!(vault_key(&site), key);
    site.buy("spent", 1).refused("LIMIT_EXCEEDED", "max_uses");

    // The backup cannot know that this one was spent.
    site.issue_mandate("spent-later", uses(1));
    site.kcs("operator backup backup").exits(0);
    site.buy("spent-later", 1).exits(0);
    site.lose_machine();
    assert!(site.boot("v2").is_err(), "missing state was taken for a first start");

    let mut replacement = site.replacement(platform, &[]);
    site.restore(&mut replacement);
    let restored = site.kcs("attest").exits(0);
    assert_eq!(restored["deployment"], founded["deployment"]);
    assert_eq!(restored["epoch"], 3);
    assert_eq!([vault_key(&site), vault_key(&replacement)], [key.clone(), key]);
    for mandate in ["spent", "spent-later"] {
        assert!(site.buy(mandate, 1).refused("NOT_FOUND", "mandate").contains("void"));
    }
    site.issue_mandate("new", uses(1));
    site.buy("new", 1).exits(0);

    site.write("audit.jsonl", printed(&site, "audit export"));
    assert_eq!(site.kcs("audit verify audit.jsonl").exits(0)["epoch"], 3);
}

fn change_policy(site: &Site, first_hash: &str) {
    site.issue_mandate("open", uses(9));
    site.buy("open", 900).exits(0);
    let cap = r#"@id("cap") forbid (principal, action in Action::"Purchase", resource)
                 when { context.amount.minor > 500 };"#;
    site.write("policy/cap.cedar", cap);
    let enclave = site.enclave_pid();
    let applied = site.apply(|_| {});
    site.buy("open", 900).refused("POLICY_DENIED", "cap");
    assert_eq!(site.enclave_pid(), enclave);
    assert_eq!(site.kcs("attest").exits(0)["policy_hash"], applied["policy_hash"]);
    site.kcs(&format!("attest --expect-policy {first_hash}")).refused(UNPROVEN, "policy_hash");
}

fn rotate(site: &Site) {
    site.propose("rotate-issuer --tenant dev");
    site.carry_out("", "");
    assert_eq!(site.kcs("jwks").exits(0)["keys"].as_array().unwrap().len(), 2);
    site.propose("rotate-wrapping");
    site.carry_out("", "");
    assert_eq!(site.kcs("status").exits(0)["root_generation"], 2);
}

fn upgrade(site: &mut Site, platform: &str) {
    assert!(site.boot("v2").unwrap_err().contains("cannot unseal"));
    site.boot("kcs").unwrap();
    let measurement = site.kcs("sim measure v2").get("measurement");
    site.apply(|charter| charter.attestation.measurements.push(measurement.parse().unwrap()));
    // A TPM has sealed the key to the new measurement already.
    if platform != "tpm" {
        let successor = site.successor("v2");
        let to = format!("--endpoint {}", endpoint(&successor));
        site.propose(&format!("handover {to} {REVIEWED}"));
        site.carry_out(REVIEWED, &to);
    }
    site.boot("v2").unwrap();
    assert_eq!(site.kcs("attest").get("measurement"), measurement);

    let retired = site.apply(|charter| drop(charter.attestation.measurements.remove(0)));
    assert_eq!(retired["epoch"], 2);
    assert!(retired["notes"].to_string().contains("stays exposed"));
    assert!(site.boot("kcs").unwrap_err().contains("cannot unseal"));
    site.boot("v2").unwrap();
}
