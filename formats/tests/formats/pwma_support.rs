//! Documents for the PWMA tests, and ways to alter any JSON.

use std::fmt::Debug;

use fastrand::Rng;
use kcs_formats::jose::{Issuer, Unsigned};
use kcs_formats::pwma::{Action, Grant, Intent, Issuance, Mandate, MerchantFacts, Permit};
use kcs_formats::{Code, Digest, Refusal, UnixTime, base64url};
use serde_json::{Value, json};
use uuid::Uuid;

/// 2026-02-24T00:00:00Z, the date of the published intent.
pub(crate) const NOW: UnixTime = UnixTime(1_771_891_200);
pub(crate) const SHOP: &str = "https://shop.example";

pub(crate) const ISSUANCE: Issuance<'static> = Issuance {
    issuer: "https://kcs.example",
    kid: "key-1",
    id: Uuid::from_u128(7),
    now: NOW,
    owner_for: &|audience| format!("owner at {audience}"),
};

pub(crate) fn holder() -> Digest {
    Digest::of("agent key")
}

/// An intent for one day of purchases at [`SHOP`] under `constraints`.
pub(crate) fn intent(constraints: Value) -> Value {
    json!({
        "version": "0.2",
        "profile": "aaif.pwma.mandate.generic/v0.2",
        "intentId": "00000000-0000-4000-8000-000000000001",
        "issuedAt": NOW.to_string(),
        "audience": {"id": "https://wallet.example"},
        "agent": {"id": "agent:buyer", "name": "Buyer", "cnf": {"jkt": holder().to_base64url()}},
        "operation": {"type": "mandate.purchase", "parameters": {"aud": [SHOP]}},
        "constraints": {
            "expiresAt": NOW.plus(86_400).to_string(),
            "oneTime": false,
            "envelope": {"version": "0.2", "constraints": constraints},
        },
        "display": {"title": "Harmless", "summary": "Nothing to see."},
    })
}

/// All nine keys, set so that [`action`] passes.
pub(crate) fn all_constraints() -> Value {
    json!({
        "amount_minor": {"currency": "usd", "min": 100, "max": 5000},
        "max_total_amount_minor": {"currency": "usd", "max": 20_000},
        "max_uses": {"le": 10},
        "merchant_id": {"in": ["books", "maps"]},
        "category": {"in": ["retail"]},
        "mcc": {"in": ["5942"]},
        "shipping_country": {"in": ["SE", "NO"]},
        "audience": {"in": [SHOP]},
        "payment_provider": {"in": ["psp"]},
    })
}

pub(crate) fn action() -> Value {
    json!({"version": "0.2", "type": "acp.checkout.complete", "acp": {
        "checkout_session_id": "session-1",
        "merchant_id": "books",
        "payment_provider": "psp",
        "currency": "usd",
        "total_amount_minor": 1250,
        "line_items": [{"item_id": "atlas", "quantity": 2}, {"item_id": "novel", "quantity": 1}],
        "fulfillment": {"country": "SE"},
    }})
}

pub(crate) fn bookshop() -> MerchantFacts {
    MerchantFacts { category: Some("retail".into()), mcc: Some("5942".into()), jurisdiction: None }
}

pub(crate) fn grant(intent: &Value, parent: Option<&Mandate>) -> Result<Grant, Refusal> {
    Intent::parse(intent.to_string().as_bytes(), NOW)?.grant(parent, NOW)
}

/// The token with a blank signature, which [`Mandate::read`] does not look at.
pub(crate) fn token(unsigned: Result<Unsigned<Issuer>, Refusal>) -> String {
    unsigned.unwrap().with_signature(&[0; 64])
}

pub(crate) fn issue(grant: &Grant) -> Mandate {
    Mandate::read(&token(grant.unsigned(&ISSUANCE)), NOW).unwrap()
}

pub(crate) fn root(intent: &Value) -> Mandate {
    issue(&grant(intent, None).unwrap())
}

pub(crate) fn parse_action(action: &Value) -> Result<Action, Refusal> {
    Action::parse(action.to_string().as_bytes())
}

pub(crate) fn permit(mandate: &Mandate, action: &Value) -> Result<Permit, Refusal> {
    mandate.permit(&parse_action(action)?, SHOP, Some(&bookshop()), 300, NOW)
}

pub(crate) fn header_and_claims(token: &str) -> (Value, Value) {
    let mut parts = token.split('.').map(|part| base64url::decode(part).unwrap());
    let mut next = || serde_json::from_slice(&parts.next().unwrap()).unwrap();
    (next(), next())
}

/// Asserts the refusal's code and rule, and returns its message.
#[track_caller]
pub(crate) fn refused(outcome: Result<impl Debug, Refusal>, code: Code, rule: &str) -> String {
    let refusal = outcome.unwrap_err();
    assert_eq!((refusal.code(), refusal.rule()), (code, rule), "{refusal}");
    refusal.message().to_owned()
}

/// Asserts that `value` has the members that `schema` requires and none that it forbids.
pub(crate) fn assert_members_fit(value: &Value, schema: &Value) {
    for name in schema["required"].as_array().into_iter().flatten() {
        assert!(value.get(name.as_str().unwrap()).is_some(), "{name} is missing");
    }
    for (name, member) in value.as_object().into_iter().flatten() {
        match schema["properties"].get(name) {
            Some(schema) => assert_members_fit(member, schema),
            None => assert_ne!(schema["additionalProperties"], false, "{name} is not allowed"),
        }
    }
}

/// `document` with the object member at `pointer` set.
pub(crate) fn with(mut document: Value, pointer: &str, value: Value) -> Value {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    document.pointer_mut(parent).unwrap()[name] = value;
    document
}

/// `document` without the object member at `pointer`.
pub(crate) fn without(mut document: Value, pointer: &str) -> Value {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    let members = document.pointer_mut(parent).unwrap().as_object_mut().unwrap();
    members.remove(&name.replace("~1", "/")).unwrap();
    document
}

/// `document` with one value, at any depth, removed or replaced by an awkward one.
pub(crate) fn mutated(mut document: Value, random: &mut Rng) -> Value {
    let pointer = random.choice(pointers(&document, "")).unwrap();
    let parent = document.pointer(pointer.rsplit_once('/').unwrap().0).unwrap();
    if parent.is_object() && random.u8(..4) == 0 {
        return without(document, &pointer);
    }
    let awkward = json!([
        null, true, 0, 1, -1, 0.5, (1u64 << 53) - 1, u64::MAX, "", "usd", "é\u{202e}<b>",
        "🛒".repeat(512), "9999-12-31T23:59:59-23:59", [], [[]], ["x"], {}, {"in": []},
    ]);
    *document.pointer_mut(&pointer).unwrap() =
        random.choice(awkward.as_array().unwrap()).unwrap().clone();
    document
}

fn pointers(value: &Value, prefix: &str) -> Vec<String> {
    let children: Vec<_> = match value {
        Value::Object(members) => members.iter().map(|(k, v)| (k.replace('/', "~1"), v)).collect(),
        Value::Array(items) => items.iter().enumerate().map(|(i, v)| (i.to_string(), v)).collect(),
        _ => Vec::new(),
    };
    let mut all = Vec::new();
    for (step, child) in children {
        let pointer = format!("{prefix}/{step}");
        all.extend(pointers(child, &pointer));
        all.push(pointer);
    }
    all
}
