//! The life of an agent key.

use std::collections::BTreeSet;

use kcs_client::Code;
use kcs_formats::base64url;
use serde_json::json;

use super::harness::*;
use crate::support::dev::Dev;
use crate::support::documents::intent;

#[test]
fn a_key_is_disabled_enabled_by_its_owner_and_destroyed_for_ever() {
    let mut dev = Dev::start(&[]);
    dev.issue_mandate("mandate", json!({}));
    let kid = dev.kcs("agent list").exits(0)["keys"][0]["kid"].as_str().unwrap().to_owned();

    assert_eq!(dev.kcs(&format!("agent disable {kid}")).get("state"), "disabled");
    dev.restart(&[]).unwrap();
    assert!(dev.buy("mandate", 1).refused("KEY_INACTIVE", "agent_key").ends_with("disabled"));
    dev.kcs("mandate issue --intent intent.json --approve").refused("KEY_INACTIVE", "agent_key");

    dev.kcs(&format!("agent enable {kid}")).exits(4);
    assert_eq!(dev.kcs(&format!("agent enable {kid} --approve")).get("state"), "active");
    dev.buy("mandate", 1).exits(0);

    assert_eq!(dev.kcs(&format!("agent destroy {kid}")).get("state"), "destroyed");
    dev.restart(&[]).unwrap();
    assert!(dev.buy("mandate", 1).refused("KEY_INACTIVE", "agent_key").ends_with("destroyed"));
    dev.kcs(&format!("agent enable {kid} --approve")).refused("KEY_INACTIVE", "agent_key");
    dev.kcs(&format!("agent disable {kid}")).refused("KEY_INACTIVE", "agent_key");
    assert_eq!(dev.kcs(&format!("agent destroy {kid}")).get("state"), "destroyed");
    dev.kcs("agent disable nobody").refused("NOT_FOUND", "agent_key");
}

#[test]
fn no_reply_holds_the_private_part_of_a_key() {
    let dev = Dev::start(&[]);
    let jwk = with(private_jwk(), "/kid", "laptop");
    dev.write("key.jwk", jwk.to_string());
    let imported = dev.kcs("agent import key.jwk").exits(0);
    assert_eq!((&imported["kid"], &imported["imported"]), (&json!("laptop"), &json!(true)));
    assert_eq!(imported["jwk"]["x"], jwk["x"]);
    let made = dev.kcs("agent create").exits(0);
    assert_eq!((&made["kid"], &made["imported"]), (&made["thumbprint"], &json!(false)));

    let listed = dev.kcs("agent list").exits(0);
    for reply in [imported, made, listed, dev.kcs("jwks").exits(0), dev.kcs("wallet show").exits(0)]
    {
        let text = reply.to_string();
        assert!(!text.contains("\"d\"") && !text.contains(jwk["d"].as_str().unwrap()), "{text}");
    }
}

#[tokio::test]
async fn an_imported_key_belongs_to_one_wallet_for_ever() {
    let mut service = Service::start().await;
    let jwk = with(private_jwk(), "/kid", "laptop");
    let import =
        |jwk: &serde_json::Value| service.wallet.import_agent_key(jwk.to_string().as_bytes());
    let key = done(import(&jwk)).await;
    assert_eq!(done(import(&jwk)).await, key);
    refused(import(&with(jwk.clone(), "/kid", "phone")), Code::AlreadyExists, "key").await;
    refused(import(&with(private_jwk(), "/kid", "laptop")), Code::AlreadyExists, "kid").await;
    done(service.wallet.destroy_agent_key("laptop")).await;
    refused(import(&jwk), Code::KeyInactive, "agent_key").await;

    service.restart(&[]).await;
    let other = service.wallet_of("mallory").await;
    refused(other.import_agent_key(jwk.to_string().as_bytes()), Code::AlreadyExists, "key").await;
}

#[tokio::test]
async fn only_a_whole_p256_key_pair_is_imported() {
    let service = Service::start().await;
    let (jwk, other) = (private_jwk(), private_jwk());
    let mut public = jwk.clone();
    public.as_object_mut().unwrap().remove("d");
    let edwards = json!({"kty": "OKP", "crv": "Ed25519", "x": jwk["x"], "d": jwk["d"]});
    for (bad, code, rule) in [
        (public, Code::Malformed, "field"),
        (with(jwk.clone(), "/d", other["d"].clone()), Code::Malformed, "key"),
        (with(jwk.clone(), "/d", base64url::encode([0; 32])), Code::Malformed, "key"),
        (edwards, Code::Unsupported, "key"),
        (with(jwk.clone(), "/note", "x".repeat(16 << 10)), Code::TooLarge, "size"),
    ] {
        let call = service.wallet.import_agent_key(bad.to_string().as_bytes());
        let message = refused(call, code, rule).await;
        assert!(!message.contains(jwk["d"].as_str().unwrap()), "{message}");
    }
    assert_eq!(service.wallet.list_agent_keys(0, "").await.unwrap().keys, []);
}

#[tokio::test]
async fn a_mandate_names_only_a_key_of_its_own_wallet() {
    let service = Service::start().await;
    let foreign = done(service.wallet_of("mallory").await.create_agent_key()).await;
    let intent = intent(&foreign.thumbprint, json!({}));
    refused(service.issue(&intent, None), Code::NotFound, "agent_key").await;
    refused(service.wallet.destroy_agent_key(&foreign.kid), Code::NotFound, "agent_key").await;
}

#[tokio::test]
async fn keys_are_listed_in_bounded_pages() {
    let service = Service::start().await;
    let making: Vec<_> =
        (0..201).map(|_| tokio::spawn(done(service.wallet.create_agent_key()))).collect();
    let mut made = BTreeSet::new();
    for key in making {
        made.insert(key.await.unwrap().kid);
    }
    let page = async |size, token: &str| service.wallet.list_agent_keys(size, token).await;
    assert_eq!(page(0, "").await.unwrap().keys.len(), 100);
    let first = page(u32::MAX, "").await.unwrap();
    let last = page(1, &first.next_page_token).await.unwrap();
    assert_eq!((first.keys.len(), last.next_page_token.as_str()), (200, ""));
    assert!(first.keys.iter().chain(&last.keys).map(|key| &key.kid).eq(&made));
    refusal(page(0, "not a token").await, Code::Malformed, "page_token");
    assert_eq!(service.dev.kcs("agent list").exits(0)["keys"].as_array().unwrap().len(), 201);
}
