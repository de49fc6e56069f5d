//! Orders that are wrong, repeated, stale or foreign, and proposers who are hostile.

use serde_json::json;

use super::site::*;
use crate::support::dev::Dev;

#[test]
fn a_bad_signature_is_named_and_changes_nothing() {
    let site = Site::found("sim");
    site.propose("rotate-wrapping");
    site.sign("b", "").exits(0);
    let for_another_order = read_json(&site, "order")["signatures"][0].take();
    site.propose("rotate-wrapping");
    for name in ["a", "a", "b"] {
        site.sign(name, "").exits(0);
    }
    assert!(printed(&site, "operator show order").contains("Signed by \"a\".\nSigned by \"b\"."));

    let stale = site.submit_edited("", |file| file["signatures"][1] = for_another_order);
    assert!(stale.refused(REJECTED, "signature").contains("\"b\""));
    let shown = site.kcs("operator show edited").exits(0);
    assert_eq!([0, 1].map(|index| &shown["signers"][index]["valid"]), [true, false]);
    site.submit_edited("", |file| edit_order(file, |it| it["action"]["type"] = "freeze".into()))
        .refused(REJECTED, "signature");
    site.submit_edited("", sign_as_stranger).refused(REJECTED, "foreign_signature");
    site.sign("state/operator", "").refused(REJECTED, "foreign_signature");
    assert_eq!(site.kcs("status").exits(0)["root_generation"], 1);

    site.submit("").exits(0);
    site.submit("").refused(REJECTED, "replay");
    assert_eq!(site.kcs("status").exits(0)["root_generation"], 2);
}

#[test]
fn an_order_holds_only_in_its_own_deployment_epoch_and_time() {
    let (dev, other) = (Dev::start(&[]), Dev::start(&[]));
    let signed = |name: &str| {
        dev.kcs(&format!("operator propose rotate-wrapping --valid-hours 1 --out {name}")).exits(0);
        dev.kcs(&format!("operator sign {name} --key state/operator.key")).exits(0);
    };
    signed("first");
    copy(&dev, "first", &other, "first");
    other.kcs("operator sign first --key state/operator.key").refused(REJECTED, "deployment");
    other.kcs("operator submit first").refused(REJECTED, "deployment");
    raise_epoch(&dev);
    dev.kcs("operator submit first").refused(REJECTED, "epoch");

    signed("second");
    dev.kcs("sim clock --advance 7200").exits(0);
    dev.kcs("operator submit second").refused(REJECTED, "expired");
    signed("third");
    dev.kcs("operator submit third").exits(0);
}

#[test]
fn a_policy_needs_a_higher_revision_its_own_files_and_the_running_image() {
    let site = Site::found("sim");
    let deployment = site.kcs("attest").get("deployment");
    site.kcs("policy sign policy --key a.key --out same").refused(REJECTED, "revision");
    assert!(
        misused(offline(&site, "policy sign policy --key a.key --out same"))
            .contains("--deployment")
    );
    for name in ["a", "c"] {
        let line =
            format!("policy sign policy --key {name}.key --out same --deployment {deployment}");
        offline(&site, &line).exits(0);
    }
    site.kcs("policy apply same").refused(REJECTED, "revision");

    site.revise(|_| {});
    site.sign("b", REVIEWED).exits(0);
    site.submit_edited("", |file| file["policy"]["policy.toml"] = "version = 1\n".into())
        .refused(REJECTED, "policy");

    site.revise(|charter| charter.attestation.measurements = vec![[1; 32][..].into()]);
    site.sign("b", REVIEWED).exits(0);
    site.kcs("policy apply order").refused(REJECTED, "running_image");
    assert_eq!(site.kcs("policy show").exits(0)["revision"], 1);
}

#[test]
fn one_operator_cannot_lower_the_threshold_or_bring_in_a_friend() {
    let site = Site::found("sim");
    let friend = site.new_operator("friend");
    site.revise(|charter| (charter.threshold, charter.operators[1]) = (1, friend));
    site.kcs("policy apply order").refused(REJECTED, "quorum");
    offline(&site, "policy sign policy --key friend.key --out order").exits(0);
    site.kcs("policy apply order").refused(REJECTED, "foreign_signature");
}

#[test]
fn a_signer_gives_no_share_under_a_policy_that_they_have_not_reviewed() {
    let site = Site::found("sim");
    site.kcs("operator backup backup").exits(0);
    copy(&site, "policy", &site, "reviewed");
    let hostile = site.replacement("sim", &["--image", "leaky"]);
    let proposed = site.propose(&format!("restore {} {REVIEWED}", restoring(&hostile)));
    assert_eq!(proposed["target"]["measurement"], site.kcs("sim measure leaky").get("measurement"));
    let unsigned = read(&site, "order");
    assert!(misused(site.sign("b", "")).contains("--policy"));
    site.sign("b", "--policy reviewed").refused(REJECTED, "policy");
    site.kcs("policy sign policy --key b.key --out order").refused(REJECTED, "action");
    assert_eq!(read(&site, "order"), unsigned);

    let sign_edited = |edit: &dyn Fn(&mut serde_json::Value), options| {
        let mut file = serde_json::from_str(&unsigned).unwrap();
        edit_order(&mut file, edit);
        site.write("order", file.to_string());
        site.sign("b", options)
    };
    let hash = site.kcs("attest").get("policy_hash");
    let honest = json!({"hash": hash, "charter": charter(&site, "reviewed")});
    sign_edited(&|it| it["action"]["policy"]["hash"] = hash.as_str().into(), "--policy reviewed")
        .refused(REJECTED, "policy");
    sign_edited(&|it| it["action"]["policy"] = honest.clone(), "--policy reviewed")
        .refused(REJECTED, "simulator");
    sign_edited(&|it| it["issued_at"] = 1.into(), REVIEWED).refused(REJECTED, "issued_at");
    sign_edited(&|it| it["expires_at"] = 1.into(), REVIEWED).refused(REJECTED, "expired");
    sign_edited(&|it| it["id"] = "00".repeat(32).into(), REVIEWED).refused(REJECTED, "target");
}

#[test]
fn a_genesis_is_for_one_approved_blank_enclave() {
    let mut site = Site::blank("sim", &[]);
    assert_eq!(site.kcs("attest").get("deployment"), "none");
    let to = format!("--endpoint {}", endpoint(&site));
    offline(&site, &format!("operator propose genesis {to} {REVIEWED} --out order")).exits(0);
    for name in ["a", "b"] {
        site.sign(name, REVIEWED).exits(0);
    }
    assert!(misused(site.submit("")).contains("--endpoint"));

    site.dev.restart(&["--blank", "--image", "other"]).unwrap();
    let genesis = |site: &Site| format!("genesis --endpoint {} {REVIEWED}", endpoint(site));
    site.kcs(&format!("operator propose {} --out x", genesis(&site)))
        .refused(UNPROVEN, "measurement");
    site.dev.restart(&["--blank"]).unwrap();
    site.submit(&format!("--endpoint {}", endpoint(&site))).refused(REJECTED, "target");

    let site = site.genesis();
    site.try_propose(&genesis(&site)).refused(UNPROVEN, "deployment");
}

#[test]
fn an_order_may_be_saved_with_a_byte_order_mark_and_crlf() {
    let dev = Dev::start(&[]);
    dev.kcs("operator propose rotate-issuer --tenant no\u{1b}[2Jbody --out order").exits(0);
    for name in ["order", "state/operator.key"] {
        dev.write(name, format!("\u{feff}{}", read(&dev, name).replace('\n', "\r\n")));
    }
    assert!(!printed(&dev, "operator sign order --key state/operator.key").contains('\x1b'));
    dev.kcs("operator submit order").refused("NOT_FOUND", "tenant");

    let good = read(&dev, "order");
    for (version, cause) in [("1,,", "line 2"), ("2,", "newer release")] {
        dev.write("order", good.replacen("1,", version, 1));
        assert!(dev.kcs("operator show order").refused("MALFORMED", "order").contains(cause));
    }
}
