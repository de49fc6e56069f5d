//! Ceremonies of real authenticators and of the W3C's examples.

use kcs_formats::webauthn::{Assertion, Expected, Origins, Passkey, Registration};
use kcs_formats::{Code, Refusal, base64url};
use serde_json::Value;

use crate::vectors;

#[test]
fn all_15_registrations_get_their_verdicts() {
    let Some(cases) = cases("registration") else { return };
    assert_eq!(cases.len(), 15);
    for case in cases {
        let outcome = register(&case);
        assert_verdict(&case, outcome.as_ref().err(), Code::CredentialInvalid);
        if let Ok(passkey) = outcome {
            assert_eq!(passkey.cose_key, bytes(&case["credential_public_key"]), "{}", case["name"]);
            assert_eq!(passkey.sign_count, case["facts"]["sign_count"]);
            assert_eq!(passkey.backup_eligible, case["facts"]["be"]);
        }
    }
}

#[test]
fn all_18_assertions_get_their_verdicts() {
    let Some(cases) = cases("assertion") else { return };
    assert_eq!(cases.len(), 18);
    for case in cases {
        let outcome = assert(&case);
        assert_verdict(&case, outcome.as_ref().err(), Code::ApprovalRejected);
        assert!(outcome.is_err() || outcome.is_ok_and(|it| it == case["facts"]["sign_count"]));
    }
}

#[test]
fn a_valid_assertion_without_user_verification_is_no_step_up() {
    let Some(mut cases) = cases("assertion") else { return };
    cases.retain(|case| case["expected"]["valid"] == true && case["facts"]["uv"] == false);
    assert!(!cases.is_empty());
    for mut case in cases {
        case["require_user_verification"] = true.into();
        assert_eq!(assert(&case).unwrap_err().rule(), "user_verification");
    }
}

#[test]
fn damage_never_panics_and_no_damaged_assertion_verifies() {
    let Some((made, signed)) = cases("registration").zip(cases("assertion")) else { return };
    let mut random = fastrand::Rng::with_seed(6);
    let mut damaged = |case: &Value, member: &str| {
        let (mut case, mut data) = (case.clone(), bytes(&case["credential"]["response"][member]));
        let at = random.usize(..data.len());
        match random.bool() {
            true => data[at] ^= random.u8(1..),
            false => data.truncate(at),
        }
        case["credential"]["response"][member] = base64url::encode(data).into();
        case
    };
    for _ in 0..40 {
        for case in &made {
            let outcome = register(&damaged(case, "attestationObject"));
            assert!(outcome.err().is_none_or(|it| it.code() == Code::CredentialInvalid));
        }
        for case in signed.iter().filter(|case| case["expected"]["valid"] == true) {
            for member in ["authenticatorData", "clientDataJSON", "signature"] {
                let refusal = assert(&damaged(case, member)).unwrap_err();
                assert_eq!(refusal.code(), Code::ApprovalRejected);
            }
        }
    }
}

fn cases(ceremony: &str) -> Option<Vec<Value>> {
    let folder = vectors::folder("webauthn")?.join(ceremony);
    Some(vectors::entries(&folder).iter().map(|path| vectors::json(path)).collect())
}

fn register(case: &Value) -> Result<Passkey, Refusal> {
    let registration = Registration::parse(&case["credential"].to_string())?;
    expecting(case, |expected| registration.verify(expected))
}

/// Returns the new counter.
fn assert(case: &Value) -> Result<u32, Refusal> {
    let assertion = Assertion::parse(&case["credential"].to_string())?;
    let passkey = Passkey {
        id: assertion.credential_id().to_vec(),
        cose_key: bytes(&case["credential_public_key"]),
        sign_count: case["stored_sign_count"].as_u64().unwrap().try_into().unwrap(),
        backup_eligible: case["facts"]["be"].as_bool().unwrap(),
    };
    expecting(case, |expected| Ok(assertion.verify(&passkey, expected)?.sign_count()))
}

fn expecting<T>(case: &Value, verify: impl FnOnce(&Expected<'_>) -> T) -> T {
    verify(&Expected {
        rp_id: case["rp_id"].as_str().unwrap(),
        origins: Origins::Only(&[case["origin"].as_str().unwrap().to_owned()]),
        challenge: &bytes(&case["challenge"]),
        user_verification: case["require_user_verification"].as_bool().unwrap(),
    })
}

fn assert_verdict(case: &Value, refusal: Option<&Refusal>, code: Code) {
    let expected = case["expected"]["reason"].as_str().map(|rule| (code, rule));
    let found = refusal.map(|refusal| (refusal.code(), refusal.rule()));
    assert_eq!(found, expected, "{}: {refusal:?}", case["name"]);
}

fn bytes(text: &Value) -> Vec<u8> {
    base64url::decode(text.as_str().unwrap()).unwrap()
}
