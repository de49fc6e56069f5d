//! Child mandates.

use kcs_client::Code;
use kcs_formats::UnixTime;
use serde_json::json;

use super::harness::*;
use crate::support::documents::{SHOP, intent};

#[tokio::test]
async fn a_child_cannot_exceed_its_parent() {
    let service = Service::start().await;
    let limits = json!({
        "amount_minor": {"currency": "usd", "max": 500},
        "max_total_amount_minor": {"currency": "usd", "max": 900},
        "max_uses": {"le": 3},
        "merchant_id": {"in": ["shop"]},
    });
    let parent = service.mandate(limits.clone()).await;
    let child = intent(&service.agent().await.thumbprint, limits.clone());
    let widens = async |pointer: &str, value, rule| {
        let wider = with(child.clone(), pointer, value);
        refused(service.issue(&wider, Some(&parent)), Code::DelegationWidens, rule).await;
    };
    let envelope = "/constraints/envelope/constraints";
    for (key, member, value) in [
        ("amount_minor", "max", json!(501)),
        ("max_total_amount_minor", "max", json!(901)),
        ("max_uses", "le", json!(4)),
        ("merchant_id", "in", json!(["shop", "casino"])),
    ] {
        widens(&format!("{envelope}/{key}/{member}"), value, key).await;
        let mut fewer = limits.clone();
        fewer.as_object_mut().unwrap().remove(key);
        widens(envelope, fewer, key).await;
    }
    widens("/operation/parameters/aud", json!([SHOP, "https://casino.example"]), "aud").await;
    widens("/operation/parameters/scope", json!(["commerce.refund"]), "scope").await;
    widens("/constraints/expiresAt", json!(UnixTime(4_000_000_001).to_string()), "exp").await;

    let equal = done(service.issue(&child, Some(&parent))).await.token;
    let expected = json!({"parent_jti": segment(&parent, 1)["jti"], "depth": 1});
    assert_eq!(segment(&equal, 1)["delegation"], expected);
}

#[tokio::test]
async fn spending_counts_against_every_ancestor() {
    let mut service = Service::start().await;
    let root = service.mandate(total(1000)).await;
    let child = child_of(&service, &root, total(700)).await;
    let grandchild = child_of(&service, &child, total(700)).await;
    let sibling = child_of(&service, &root, total(1000)).await;
    let rule = "max_total_amount_minor";

    done(service.buy(&grandchild, 600)).await;
    refused(service.buy(&child, 101), Code::LimitExceeded, rule).await;
    let message = refused(service.buy(&sibling, 401), Code::LimitExceeded, rule).await;
    assert!(["1000", "600", "401"].iter().all(|number| message.contains(number)), "{message}");
    done(service.buy(&sibling, 400)).await;

    service.restart(&[]).await;
    let latecomer = child_of(&service, &root, total(1000)).await;
    for mandate in [root, child, grandchild, sibling, latecomer] {
        refused(service.buy(&mandate, 1), Code::LimitExceeded, rule).await;
    }
}

#[tokio::test]
async fn a_chain_of_children_is_bounded_and_shares_one_use() {
    let service = Service::start().await;
    let child = intent(&service.agent().await.thumbprint, uses(1));
    let mut chain = vec![service.mandate(uses(1)).await];
    for depth in 0..16 {
        chain.push(done(service.issue(&child, Some(&chain[depth]))).await.token);
    }
    refused(service.issue(&child, Some(&chain[16])), Code::LimitExceeded, "delegation_depth").await;
    done(service.buy(&chain[16], 1)).await;
    for mandate in &chain {
        refused(service.buy(mandate, 1), Code::LimitExceeded, "max_uses").await;
    }
}

#[tokio::test]
async fn stopping_a_key_stops_the_descendants_of_its_mandates() {
    let service = Service::start().await;
    let root = service.mandate(json!({})).await;
    let child = child_of(&service, &root, json!({})).await;
    done(service.wallet.disable_agent_key(segment(&root, 1)["cnf"]["jkt"].as_str().unwrap())).await;
    refused(service.buy(&child, 1), Code::KeyInactive, "agent_key").await;
    let grandchild = intent(&service.agent().await.thumbprint, json!({}));
    refused(service.issue(&grandchild, Some(&child)), Code::KeyInactive, "agent_key").await;
}

async fn child_of(service: &Service, parent: &str, constraints: serde_json::Value) -> String {
    let intent = intent(&service.agent().await.thumbprint, constraints);
    done(service.issue(&intent, Some(parent))).await.token
}
