//! Holder keys, and the two OpenID4VC bridges.

use kcs_client::{Call, Code, WalletCalls, v1};
use kcs_formats::{Digest, base64url};
use serde_json::{Value, json};

use super::support::*;
use crate::service::harness::*;
use crate::support::documents::{SHOP, intent};

const CREDENTIAL_ISSUER: &str = "https://id.example";

#[tokio::test]
async fn a_library_that_we_did_not_write_verifies_the_key_proof_and_the_key_binding() {
    let mut service = Service::start().await;
    let parameters = json!({"credential_issuer": CREDENTIAL_ISSUER, "c_nonce": "n-1"});
    service.dev.write("request.json", bridge("oid4vci", parameters));
    let proof = service.dev.kcs("credential request --intent request.json").get("token");
    assert_eq!(segment(&proof, 0)["typ"], "openid4vci-proof+jwt");
    let jwk = &segment(&proof, 0)["jwk"];
    let claims = verified_by(&proof, jwk).unwrap();
    assert_eq!([&claims["aud"], &claims["nonce"]], [CREDENTIAL_ISSUER, "n-1"]);

    service.restart(&[]).await;
    let sd_jwt = credential(jwk, &["given_name"]);
    service.dev.write("present.json", presentation(&sd_jwt));
    let printed = service.dev.kcs("credential present --intent present.json").exits(0);
    let binding = printed["token"].as_str().unwrap();
    assert_eq!(segment(binding, 0), json!({"alg": "ES256", "typ": "kb+jwt"}));
    let claims = verified_by(binding, jwk).unwrap();
    assert_eq!([&claims["aud"], &claims["nonce"]], [SHOP, "n-2"]);
    assert_eq!(claims["sd_hash"], Digest::of(&sd_jwt).to_base64url());
    let token = printed["pwma_receipt"]["receipt"].as_str().unwrap();
    assert_eq!(
        receipt(&service, token, "credential.presented").await["hashes"]["proof"],
        hash(binding)
    );

    let audit = String::from_utf8(service.dev.kcs("audit export").0.stdout).unwrap();
    assert!(audit.contains(&hash(binding)) && !audit.contains("Astrid"));
}

#[tokio::test]
async fn each_credential_gets_its_own_key_and_each_key_knows_one_issuer() {
    let service = Service::start().await;
    let (first, second) = (new_key(&service.wallet).await, new_key(&service.wallet).await);
    assert_ne!(first.thumbprint, second.thumbprint);
    receipt(&service, &first.pwma_receipt, "credential.requested").await;
    let again = |issuer| {
        let parameters = json!({"credential_issuer": issuer, "holder_key": first.thumbprint});
        service.wallet.sign_key_proof(&bridge("oid4vci", parameters))
    };
    assert_eq!(done(again(CREDENTIAL_ISSUER)).await.thumbprint, first.thumbprint);
    refused(again("https://other.example"), Code::ConstraintViolated, "credential_issuer").await;
    assert_eq!(service.dev.kcs("credential keys").exits(0)["keys"].as_array().unwrap().len(), 2);
}

#[tokio::test]
async fn a_holder_key_serves_only_its_wallet_and_its_purpose_until_it_is_destroyed() {
    let service = Service::start().await;
    let (wallet, other) = (&service.wallet, service.wallet_of("other").await);
    let (first, second) = (new_key(wallet).await, new_key(wallet).await);
    refused(present(&other, &first, &[]), Code::NotFound, "holder_key").await;
    let of_an_agent = credential(&parse(&service.agent().await.jwk), &[]);
    refused(wallet.sign_presentation(&presentation(&of_an_agent)), Code::NotFound, "holder_key")
        .await;
    let mandate = service.issue(&intent(&first.thumbprint, json!({})), None);
    refused(mandate, Code::NotFound, "agent_key").await;

    service.dev.kcs(&format!("credential destroy-key {}", first.thumbprint)).exits(0);
    refused(present(wallet, &first, &[]), Code::NotFound, "holder_key").await;
    done(present(wallet, &second, &[])).await;
    done(wallet.freeze()).await;
    refused(present(wallet, &second, &[]), Code::Frozen, "wallet").await;
    service.approved(wallet.erase()).await;
    refused(present(&service.wallet_of(DEV).await, &second, &[]), Code::NotFound, "holder_key")
        .await;
}

#[tokio::test]
async fn under_the_manuals_rules_the_owner_approves_what_is_disclosed() {
    let page = include_str!("../../../docs/credentials.md");
    let rules = page.split("```cedar\n").nth(1).unwrap().split("```").next().unwrap();
    let rules = format!(
        r#"{rules} @id("known") permit (principal, action == Action::"SignKeyProof", resource)
        when {{ context.credential_issuer == "{CREDENTIAL_ISSUER}" }};"#
    );
    let service = Service::start_in(with_policy("", &rules), &WITH_POLICY).await;
    let unknown = bridge("oid4vci", json!({"credential_issuer": "https://other.example"}));
    refused(service.wallet.sign_key_proof(&unknown), Code::PolicyDenied, "no_permit").await;
    let key = new_key(&service.wallet).await;
    done(present(&service.wallet, &key, &["age_over_18"])).await;

    let more =
        presentation(&credential(&segment(&key.token, 0)["jwk"], &["age_over_18", "given_name"]));
    let shown = challenged(service.wallet.sign_presentation(&more)).await.intent;
    assert!(shown.contains("It discloses: age_over_18, given_name.") && !shown.contains("Astrid"));
    service.approved(service.wallet.sign_presentation(&more)).await;
}

fn bridge(protocol: &str, parameters: Value) -> Vec<u8> {
    let intent = intent_for(&format!("{protocol}.bridge"), "", parameters);
    bytes(&with(intent, "/agent", json!({"id": "agent:buyer"})))
}

async fn new_key(wallet: &WalletCalls) -> v1::Proof {
    done(wallet.sign_key_proof(&bridge("oid4vci", json!({"credential_issuer": CREDENTIAL_ISSUER}))))
        .await
}

fn presentation(sd_jwt: &str) -> Vec<u8> {
    bridge("oid4vp", json!({"client_id": SHOP, "nonce": "n-2", "sd_jwt": sd_jwt}))
}

fn present(
    wallet: &WalletCalls,
    key: &v1::Proof,
    names: &[&str],
) -> Call<v1::SignPresentationRequest> {
    wallet.sign_presentation(&presentation(&credential(&segment(&key.token, 0)["jwk"], names)))
}

/// An SD-JWT VC that is bound to `jwk`, and that discloses `names`.
fn credential(jwk: &Value, names: &[&str]) -> String {
    let disclose = |name| base64url::encode(json!(["salt", name, "Astrid"]).to_string());
    let disclosures: Vec<_> = names.iter().map(disclose).collect();
    let digests: Vec<_> = disclosures.iter().map(|it| Digest::of(it).to_base64url()).collect();
    let claims = json!({"iss": CREDENTIAL_ISSUER, "vct": "urn:example:id", "cnf": {"jwk": jwk}, "_sd": digests});
    let jwt = OwnKey::new().sign(&json!({"alg": "ES256", "typ": "dc+sd-jwt"}), &claims);
    disclosures.iter().fold(jwt + "~", |all, disclosure| all + disclosure + "~")
}
