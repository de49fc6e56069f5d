//! Faulty credentials are refused by name, and spend nothing.

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use kcs_formats::Digest;
use kcs_formats::base64url::encode;
use kcs_formats::jose::PublicKey;
use serde_json::{Value, json};

use super::{Holder, NOW, card, purchase};
use crate::service::harness::altered;

const CHECKOUT: &str = "mandate.checkout.open.1";

#[test]
fn a_refusal_names_the_layer_and_leaves_the_one_use() {
    let holder = Holder::new();
    let user = EcdsaKeyPair::generate(&ES256).unwrap();
    let jwk = PublicKey::from_p256_point(user.public_key().as_ref()).unwrap().to_json();
    holder.dev.write("user", jwk.to_string());
    let l1 = holder.dev.kcs("sim issuer card user").get("l1");
    let mandates = |vct, expires| l2(&user, &l1, &holder.agent, vct, expires);
    let l2 = mandates(CHECKOUT, NOW + 3600);
    let sign = |l1: &str, l2: &str| {
        holder.dev.write("l1", l1);
        holder.dev.write("l2", l2);
        holder.sign(&purchase(1), "")
    };

    let (nested, huge) = (encode("[".repeat(200)), "A".repeat(256 << 10));
    for (l1, code, rule) in [
        (altered(&l1, 1, "/sub", "other"), "CREDENTIAL_INVALID", "signature"),
        (format!("{l1}{nested}~"), "TOO_LARGE", "depth"),
        (format!("{l1}{huge}~"), "TOO_LARGE", "size"),
    ] {
        let message = sign(&l1, &l2).refused(code, rule);
        assert!(message.contains("L1"), "{message}");
    }
    for (l2, code, rule) in [
        (altered(&l2, 1, "/exp", NOW + 7200), "CREDENTIAL_INVALID", "signature"),
        (mandates(CHECKOUT, NOW), "EXPIRED", "exp"),
        (mandates("mandate.checkout.open", NOW + 3600), "CREDENTIAL_INVALID", "dialect"),
        (format!("{l2}{nested}~"), "TOO_LARGE", "depth"),
        (format!("{l2}{huge}~"), "TOO_LARGE", "size"),
    ] {
        let message = sign(&l1, &l2).refused(code, rule);
        assert!(message.contains("L2"), "{message}");
    }
    sign(&l1, &l2).exits(0);
    sign(&l1, &l2).refused("LIMIT_EXCEEDED", "single_use");
}

/// One purchase of any product, with an April payment mandate, from a user who holds their own key.
fn l2(user: &EcdsaKeyPair, l1: &str, agent: &Value, checkout_vct: &str, expires: u64) -> String {
    let hash = |text: &str| Digest::of(text).to_base64url();
    let disclose = |mandate| encode(json!(["salt", mandate]).to_string());
    let cnf = json!({"jwk": agent, "kid": agent["kid"]});
    let line = json!({"id": "line", "acceptable_items": [], "quantity": 1});
    let lines = json!({"type": "mandate.checkout.line_items", "items": [line]});
    let checkout = disclose(json!({"vct": checkout_vct, "cnf": cnf, "constraints": [lines]}));
    let pair =
        json!({"type": "mandate.payment.reference", "conditional_transaction_id": hash(&checkout)});
    let payment = disclose(json!({
        "vct": "mandate.payment.open.1", "cnf": cnf, "payment_instrument": card(),
        "constraints": [pair],
    }));
    let claims = json!({
        "nonce": "mandate", "aud": "agent", "iat": NOW, "exp": expires,
        "sd_hash": hash(l1), "_sd_alg": "sha-256",
        "delegate_payload": [{"...": hash(&checkout)}, {"...": hash(&payment)}],
    });
    let header = json!({"alg": "ES256", "typ": "kb-sd-jwt+kb"});
    let input = [header, claims].map(|part| encode(part.to_string())).join(".");
    let signature = encode(user.sign(&SystemRandom::new(), input.as_bytes()).unwrap());
    format!("{input}.{signature}~{checkout}~{payment}~")
}
