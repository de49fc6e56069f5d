//! PWMA against its published vectors.

use kcs_formats::pwma::MerchantFacts;
use kcs_formats::{Code, json};
use serde_json::{Value, json};

use crate::pwma_support::*;
use crate::vectors;

#[test]
fn the_published_documents_have_their_published_forms_and_hashes() {
    for (name, document, hash) in [
        ("intent_hash_vector", "pwma_intent", "intent_hash"),
        ("acp_action_hash_vector", "action_instance", "action_hash"),
        ("capability_action_hash_vector", "action_instance", "action_hash"),
    ] {
        let Some(vector) = vector(name) else { return };
        assert_eq!(json::canonical(&vector[document]).unwrap(), vector["jcs"]);
        assert_eq!(json::hash(&vector[document]).unwrap().to_string(), vector[hash]);
    }
}

#[test]
fn the_published_intent_gives_a_mandate_once_its_thumbprint_is_real() {
    let Some(vector) = vector("intent_hash_vector") else { return };
    let message = refused(grant(&vector["pwma_intent"], None), Code::Malformed, "field");
    assert!(message.starts_with("intent.agent.cnf.jkt must be"), "{message}");

    let jkt = json!(holder().to_base64url());
    let intent = with(vector["pwma_intent"].clone(), "/agent/cnf/jkt", jkt);
    let grant = grant(&intent, None).unwrap();
    assert_eq!(grant.intent_hash(), json::hash(&intent).unwrap());
    let (_, claims) = header_and_claims(&token(grant.unsigned(&ISSUANCE)));
    assert_eq!(claims["envelope"], intent["constraints"]["envelope"]);
    assert_eq!(claims["aud"], json!(["did:web:merchant.example"]));
    assert_eq!(claims["scope"], json!(["commerce.purchase"]));
}

#[test]
fn the_published_checkout_gives_a_capability_with_its_published_hash() {
    let Some(vector) = vector("acp_action_hash_vector") else { return };
    let mandate = root(&intent(json!({
        "amount_minor": {"currency": "usd", "max": 330},
        "merchant_id": {"in": ["mrc_abc123"]},
        "shipping_country": {"in": ["US"]},
        "payment_provider": {"in": ["stripe"]},
    })));
    let action = parse_action(&vector["action_instance"]).unwrap();
    let permit = mandate.permit(&action, SHOP, Some(&MerchantFacts::default()), 300, NOW).unwrap();
    let (_, claims) = header_and_claims(&token(permit.unsigned(&ISSUANCE)));
    assert_eq!(claims["action_hash"], vector["action_hash"]);
}

#[test]
fn the_published_action_without_a_profile_is_refused() {
    let Some(vector) = vector("capability_action_hash_vector") else { return };
    refused(parse_action(&vector["action_instance"]), Code::UnsupportedProfile, "profile");
}

#[test]
fn the_published_children_get_their_published_verdicts() {
    let Some(vector) = vector("envelope_monotonicity_vectors") else { return };
    let cases = vector["cases"].as_array().unwrap();
    assert_eq!(cases.len(), 6);
    let under =
        |envelope: &Value| with(intent(json!({})), "/constraints/envelope", envelope.clone());
    for case in cases {
        let outcome = grant(&under(&case["child"]), Some(&root(&under(&case["parent"]))));
        let expected = (case["expect"] == false).then_some(Code::DelegationWidens);
        assert_eq!(outcome.err().map(|refusal| refusal.code()), expected, "{}", case["name"]);
    }
}

fn vector(name: &str) -> Option<Value> {
    let folder = vectors::folder("pwma/test_vectors")?;
    Some(vectors::json(&folder.join(format!("pwma_{name}_01.json"))))
}
