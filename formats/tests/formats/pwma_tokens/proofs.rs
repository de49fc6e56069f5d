//! DPoP proofs, ours and those of outside agents.

use kcs_formats::pwma::{Dpop, HttpRequest, Registration};
use kcs_formats::{Code, Digest};
use uuid::Uuid;

use super::relying_party::capability;
use super::*;

const URL: &str = "https://shop.example/complete";

fn post(url: &str, nonce: Option<&str>) -> HttpRequest {
    HttpRequest::new("POST", url, nonce).unwrap()
}

#[test]
fn a_proof_fits_one_key_request_token_and_moment() {
    let (issuer, agent) = (Key::new(), Key::new());
    let (token, thumbprint) = (capability(&issuer), agent.public().thumbprint());
    let request = post(&format!("{URL}?a=1#b"), Some("n-1"));
    let dpop = Dpop::new(&token, &issuer.as_issuer(), request.clone(), NOW).unwrap();
    let proof = agent.sign(dpop.unsigned(&agent.public(), Uuid::from_u128(1), NOW));
    assert_eq!(header_and_claims(&proof).1["htu"], URL);

    let check =
        |request: &HttpRequest, key, token, now| request.verify_proof(&proof, key, token, now);
    for same in [request.clone(), post("HTTPS://Shop.Example:443/complete?c", None)] {
        check(&same, thumbprint, Some(&token), NOW.plus(300)).unwrap();
    }
    for (other, rule) in [
        (HttpRequest::new("GET", URL, None).unwrap(), "htm"),
        (post("https://shop.example/Complete", None), "htu"),
        (post("http://shop.example/complete", None), "htu"),
        (post(URL, Some("n-2")), "nonce"),
    ] {
        refused(check(&other, thumbprint, Some(&token), NOW), Code::CredentialInvalid, rule);
    }
    refused(check(&request, holder(), Some(&token), NOW), Code::CredentialInvalid, "cnf");
    refused(check(&request, thumbprint, Some("other"), NOW), Code::CredentialInvalid, "ath");
    refused(check(&request, thumbprint, None, NOW), Code::CredentialInvalid, "ath");
    refused(check(&request, thumbprint, Some(&token), NOW.plus(301)), Code::Expired, "iat");
    refused(check(&request, thumbprint, Some(&token), NOW.minus(61)), Code::NotYetValid, "iat");

    let (header, claims) = header_and_claims(&proof);
    for (forged, rule) in [
        (Key::new().sign_json(&header, &claims), "signature"),
        (agent.sign_json(&with(header, "/typ", json!("JWT")), &claims), "typ"),
    ] {
        let outcome = request.verify_proof(&forged, thumbprint, Some(&token), NOW);
        refused(outcome, Code::CredentialInvalid, rule);
    }
}

#[test]
fn a_proof_is_made_only_for_a_live_token_of_the_issuer() {
    let issuer = Key::new();
    let dpop = |token: &str, now| Dpop::new(token, &issuer.as_issuer(), post(URL, None), now);
    let mandate = token(grant(&intent(json!({})), None).unwrap().unsigned(&ISSUANCE));
    assert_eq!(dpop(&mandate, NOW).unwrap().mandate, Digest::of(&mandate));
    refused(dpop(&capability(&Key::new()), NOW), Code::CredentialInvalid, "signature");
    refused(dpop(&capability(&issuer), NOW.plus(300)), Code::Expired, "exp");
    refused(dpop("an-opaque-access-token", NOW), Code::Malformed, "jws");
    let (header, claims) = header_and_claims(&capability(&issuer));
    let older = issuer.sign_json(&header, &without(claims, "/mandate_hash"));
    refused(dpop(&older, NOW), Code::Unsupported, "mandate_hash");
}

#[test]
fn a_request_that_http_could_not_carry_is_refused() {
    for (method, url, nonce, rule) in [
        ("post", URL, None, "method"),
        ("", URL, None, "method"),
        ("POST", "shop.example/complete", None, "url"),
        ("POST", "ftp://shop.example", None, "url"),
        ("POST", "https://shop.example@evil.example", None, "url"),
        ("POST", "https://shop.example/a b", None, "url"),
        ("POST", URL, Some("a\"b"), "nonce"),
    ] {
        refused(HttpRequest::new(method, url, nonce), Code::Malformed, rule);
    }
}

#[test]
fn an_outside_agent_proves_its_key_for_one_intent_and_one_wallet() {
    let agent = Key::new();
    let jkt = json!(agent.public().thumbprint().to_base64url());
    let intent = with(intent_for("agent.register", json!({})), "/agent/cnf/jkt", jkt);
    let registration = Registration::parse(&bytes(&intent), NOW).unwrap();
    let proof = agent.sign_json(
        &json!({"typ": "dpop+jwt", "alg": "ES256", "jwk": agent.public().to_json()}),
        &json!({
            "jti": "1",
            "htm": "POST",
            "htu": "https://kcs.example/wallets/w1",
            "iat": NOW.0,
            "nonce": registration.intent_hash.to_string(),
        }),
    );
    let check =
        |it: &Registration, wallet| it.verify_possession(&proof, ISSUANCE.issuer, wallet, NOW);
    check(&registration, "w1").unwrap();
    refused(check(&registration, "w2"), Code::CredentialInvalid, "htu");
    let renamed = bytes(&with(intent.clone(), "/agent/id", json!("agent:other")));
    refused(
        check(&Registration::parse(&renamed, NOW).unwrap(), "w1"),
        Code::CredentialInvalid,
        "nonce",
    );

    let envelope = json!({"version": "0.2", "constraints": {"max_uses": {"le": 1}}});
    let limited = bytes(&with(intent.clone(), "/constraints/envelope", envelope));
    refused(Registration::parse(&limited, NOW), Code::Unsupported, "envelope");
    refused(Registration::parse(&bytes(&intent), NOW.plus(86_400)), Code::Expired, "exp");
}
