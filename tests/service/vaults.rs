//! Vault keys and their recipients.

use hpke::aead::AesGcm256;
use hpke::kdf::HkdfSha256;
use hpke::kem::DhP256HkdfSha256;
use hpke::{Deserializable, Kem, OpModeR};
use kcs_client::{Code, RecipientKey, v1};
use kcs_formats::base64url;
use serde_json::{Value, json};

use super::harness::*;

#[tokio::test]
async fn a_vault_key_opens_only_for_the_recipient_that_the_approval_names() {
    let service = Service::start().await;
    let (dev, wallet) = (&service.dev, &service.wallet);
    dev.write("public.jwk", dev.kcs("recipient keygen phone.jwk").exits(0).to_string());
    let thumbprint = dev.kcs("recipient add phone public.jwk --approve").get("thumbprint");
    let phone = parse(&std::fs::read_to_string(dev.path("phone.jwk")).unwrap());
    done(wallet.create_vault("photos")).await;

    let shown = parse(&challenged(wallet.unlock_vault("photos", "phone")).await.intent);
    let summary = shown["display"]["summary"].as_str().unwrap();
    assert!(["photos", "phone", &thumbprint].iter().all(|it| summary.contains(it)), "{summary}");
    let sealed = service.approved(wallet.unlock_vault("photos", "phone")).await;
    let info = |vault| format!("kcs.v1 vault key\n{}\n{vault}", service.wallet_id());
    let key = open(&sealed, &phone, &info("photos")).unwrap();
    assert_eq!(key.len(), 32);
    assert_eq!(open(&sealed, &private_jwk(), &info("photos")), None);
    assert_eq!(open(&sealed, &phone, &info("default")), None);

    assert_eq!(dev.kcs("vault unlock photos --approve").get("key"), base64url::encode(&key));
    dev.kcs("vault create").exits(0);
    assert_ne!(dev.kcs("vault unlock --approve").get("key"), base64url::encode(&key));
}

#[tokio::test]
async fn a_key_goes_to_no_recipient_that_is_unknown_removed_or_replaced() {
    let service = Service::start().await;
    let wallet = &service.wallet;
    refused(wallet.unlock_vault("", DEV), Code::NotFound, "vault").await;
    done(wallet.create_vault("")).await;
    challenged(wallet.add_recipient("thief", public_jwk().as_bytes())).await;
    refused(wallet.unlock_vault("", "thief"), Code::NotFound, "recipient").await;
    refused(wallet.add_recipient(DEV, public_jwk().as_bytes()), Code::AlreadyExists, "recipient")
        .await;

    let challenge = challenged(wallet.unlock_vault("", DEV)).await;
    let unlock = || {
        wallet.unlock_vault("", DEV).happ_evidence(&challenge.ticket, service.approval(&challenge))
    };
    service.approved(wallet.remove_recipient(DEV)).await;
    refused(unlock(), Code::NotFound, "recipient").await;
    refused(wallet.remove_recipient(DEV), Code::NotFound, "recipient").await;
    service.approved(wallet.add_recipient(DEV, public_jwk().as_bytes())).await;
    refused(unlock(), Code::ApprovalRejected, "ticket").await;
}

#[tokio::test]
async fn names_are_plain_and_a_recipient_is_a_public_p256_key() {
    let service = Service::start().await;
    let (wallet, jwk) = (&service.wallet, public_jwk());
    for name in ["my phone", "<b>", "t\u{435}st", &"a".repeat(65)] {
        refused(wallet.create_vault(name), Code::Malformed, "name").await;
        refused(wallet.add_recipient(name, jwk.as_bytes()), Code::Malformed, "name").await;
        refused(wallet.unlock_vault("", name), Code::Malformed, "recipient").await;
    }
    let jwk = parse(&jwk);
    for (bad, code, rule) in [
        (json!({"kty": "OKP", "crv": "Ed25519", "x": jwk["x"]}), Code::Unsupported, "key"),
        (with(jwk.clone(), "/y", jwk["x"].clone()), Code::Malformed, "key"),
        (private_jwk(), Code::Malformed, "field"),
    ] {
        refused(wallet.add_recipient("phone", bad.to_string().as_bytes()), code, rule).await;
    }
}

#[tokio::test]
async fn a_wallet_holds_64_vaults_and_16_recipients() {
    let service = Service::start().await;
    let wallet = &service.wallet;
    for index in 0..64 {
        done(wallet.create_vault(&index.to_string())).await;
    }
    refused(wallet.create_vault("0"), Code::AlreadyExists, "vault").await;
    refused(wallet.create_vault("more"), Code::QuotaExceeded, "vaults").await;

    let add = |name: &str| wallet.add_recipient(name, public_jwk().as_bytes());
    for index in 1..16 {
        service.approved(add(&index.to_string())).await;
    }
    refused(add("more"), Code::QuotaExceeded, "recipients").await;
    service.approved(wallet.remove_recipient("1")).await;
    service.approved(add("more")).await;
}

fn public_jwk() -> String {
    RecipientKey::generate().unwrap().public_jwk()
}

/// Follows `vaults.proto`, with an HPKE library that the service does not use.
fn open(sealed: &v1::SealedVaultKey, jwk: &Value, info: &str) -> Option<Vec<u8>> {
    let scalar = base64url::decode(jwk["d"].as_str().unwrap()).unwrap();
    hpke::single_shot_open::<AesGcm256, HkdfSha256, DhP256HkdfSha256>(
        &OpModeR::Base,
        &<DhP256HkdfSha256 as Kem>::PrivateKey::from_bytes(&scalar).unwrap(),
        &<DhP256HkdfSha256 as Kem>::EncappedKey::from_bytes(&sealed.encapsulated_key).unwrap(),
        info.as_bytes(),
        &sealed.ciphertext,
        &[],
    )
    .ok()
}
