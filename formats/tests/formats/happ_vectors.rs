//! HAPP against upstream's hashes and credentials from its reference provider.

use std::fs;
use std::path::Path;

use kcs_formats::happ::{self, Approval, Intent, Level, Owner, Provider, SigningView, Terms};
use kcs_formats::jose::KeySet;
use kcs_formats::json::{self, Field};
use kcs_formats::{Code, Refusal, UnixTime};
use serde_json::{Value, json};
use uuid::Uuid;

use crate::pwma_support::{assert_members_fit, with};
use crate::vectors;

#[test]
fn every_credential_gets_its_expected_verdict() {
    let Some(folder) = vectors::folder("happ") else { return };
    let paths = vectors::entries(&folder.join("credentials"));
    assert_eq!(paths.len(), 22);
    for path in paths {
        let case = vectors::json(&path);
        let outcome = verify(&case).and_then(|approval| {
            let [_, jti_id] = approval.single_use_ids();
            let jti = &case["informative"]["claims"]["jti"];
            let is_consumed = case["consumed_jtis"].as_array().unwrap().contains(jti);
            approval.unused(|id| is_consumed && *id == jti_id)
        });
        let verdict = outcome.as_ref().err().map(|refusal| (refusal.code(), refusal.rule()));
        let expected = case["expected"]["reason"].as_str();
        assert_eq!(verdict, expected.map(|rule| (Code::ApprovalRejected, rule)), "{path:?}");
    }
}

#[test]
fn the_sdk_sample_has_its_published_view_and_hashes() {
    let Some(folder) = vectors::folder("happ/upstream") else { return };
    let sample = vectors::json(&folder.join("action-intent.payment.transfer.sample.json"));
    let view = vectors::json(&folder.join("signing-view.payment.transfer.sample.json"));
    assert_eq!(SigningView::Sdk.project(&sample), view);

    let challenge = vectors::json(&folder.join("happ-challenge.sample.json"));
    for intent in [&sample, &challenge["actionIntent"]].map(|json| parse(json).unwrap()) {
        let hashes = [intent.hash(), intent.presentation_hash(SigningView::Sdk)];
        assert_eq!(hashes.map(|hash| hash.to_string()), published_hashes(&folder));
    }
}

#[test]
fn the_rust_sample_has_its_published_hashes_but_fails_the_schema() {
    let Some(folder) = vectors::folder("happ/upstream/rust-provider") else { return };
    let sample = vectors::json(&folder.join("action_intent.sample.json"));
    let hashed = [&sample, &SigningView::RustProvider.project(&sample)];
    assert_eq!(hashed.map(|json| json::hash(json).unwrap().to_string()), published_hashes(&folder));
    assert_eq!(parse(&sample).unwrap_err().rule(), "unknown_member");
}

#[test]
fn only_the_credential_is_taken_from_a_response() {
    let Some(folder) = vectors::folder("happ") else { return };
    let response = vectors::json(&folder.join("provider-response.json"));
    let case = vectors::json(&folder.join("credentials/01-valid-unlock.json"));
    for carrier in [&response, &case["credential"]] {
        assert_eq!(happ::credential_from_response(carrier), Some(text(&case["credential"])));
    }
    for other in [with(response, "/format", json!("vc+json")), json!({"format": "jwt"}), json!(1)] {
        assert_eq!(happ::credential_from_response(&other), None);
    }
}

#[test]
fn simulated_claims_fit_the_schema_and_bind_as_the_real_provider_does() {
    let Some(folder) = vectors::folder("happ") else { return };
    let case = vectors::json(&folder.join("credentials/02-valid-mandate-all-fields.json"));
    let intent = parse(&case["action_intent"]).unwrap();
    let (provider, owner) = (provider(&case), owner(&case));
    let claims =
        happ::credential_claims(&intent, &provider, &owner, Level::Four, Uuid::nil(), UnixTime(1));

    let schema = vectors::json(&folder.join("schemas/happ-consent-credential.v0.3.schema.json"));
    assert_members_fit(&claims, &schema["properties"]["claims"]);
    for claim in ["issuer", "aud", "intent_hash", "presentation_hash"] {
        assert_eq!(claims[claim], case["informative"]["claims"][claim]);
    }
}

fn verify(case: &Value) -> Result<Approval, Refusal> {
    let policy = &case["policy"];
    let terms = Terms {
        providers: &[provider(case)],
        audience: text(&policy["audience"]),
        owners: &[owner(case).digest()],
        min_level: Level::from_name(text(&policy["min_level"])).unwrap(),
        clock_skew: policy["clock_skew_seconds"].as_u64().unwrap(),
        max_age: policy["max_age_seconds"].as_u64().unwrap(),
    };
    let now = UnixTime(case["now"].as_u64().unwrap());
    happ::verify(text(&case["credential"]), &parse(&case["action_intent"]).unwrap(), &terms, now)
}

fn provider(case: &Value) -> Provider {
    let provider = &case["provider"];
    Provider {
        issuer: text(&provider["issuer"]).into(),
        typ: text(&provider["typ"]).into(),
        signing_view: SigningView::from_name(text(&provider["signing_view"])).unwrap(),
        max_level: Level::from_name(text(&provider["max_level"])).unwrap(),
        keys: KeySet::read(Field::root("jwks", &provider["jwks"])).unwrap(),
    }
}

fn owner(case: &Value) -> Owner {
    let owner = &case["policy"]["owner"];
    let subject = owner["subject"].to_string();
    Owner::new(text(&case["provider"]["issuer"]), text(&owner["scheme"]), subject.as_bytes())
        .unwrap()
}

fn parse(intent: &Value) -> Result<Intent, Refusal> {
    Intent::parse(intent.to_string().as_bytes())
}

fn published_hashes(folder: &Path) -> [String; 2] {
    ["expected_intent_hash.txt", "expected_presentation_hash.txt"]
        .map(|name| fs::read_to_string(folder.join(name)).unwrap().trim().to_owned())
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}
