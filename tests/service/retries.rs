//! Request ids.

use std::collections::BTreeSet;

use kcs_client::Code;
use kcs_simulator::SimulatedClock;
use tokio::task::JoinSet;

use super::harness::*;
use crate::support::dev::Dev;
use crate::support::documents::intent;

#[tokio::test]
async fn a_retry_gets_the_same_token_and_spends_nothing() {
    let mut service = Service::start().await;
    let mandate = service.mandate(uses(2)).await;
    let at_once: JoinSet<_> =
        (0..16).map(|_| done(service.buy(&mandate, 1).request_id("order"))).collect();
    let tokens = BTreeSet::from_iter(at_once.join_all().await.into_iter().map(|it| it.token));
    assert_eq!(tokens.len(), 1);

    service.restart(&[]).await;
    assert!(!tokens.contains(&done(service.buy(&mandate, 1)).await.token));
    assert!(tokens.contains(&done(service.buy(&mandate, 1).request_id("order")).await.token));
    refused(service.buy(&mandate, 1), Code::LimitExceeded, "max_uses").await;
}

#[tokio::test]
async fn an_id_names_one_request_in_one_wallet() {
    let service = Service::start().await;
    let (mandate, id) = (service.mandate(uses(9)).await, "x".repeat(128));
    done(service.buy(&mandate, 1).request_id(&id)).await;
    refused(service.buy(&mandate, 2).request_id(&id), Code::RequestIdReused, "request_id").await;
    let other_call = service.wallet.create_agent_key().request_id(&id);
    refused(other_call, Code::RequestIdReused, "request_id").await;
    done(service.wallet_of("ann").await.create_agent_key().request_id(&id)).await;
    refused(service.buy(&mandate, 1).request_id(id + "x"), Code::TooLarge, "request_id").await;
}

#[tokio::test]
async fn an_id_outlasts_its_mandate_and_is_forgotten_after_15_minutes() {
    let service = Service::start().await;
    let expiry = SimulatedClock::real_time().plus(100).to_string();
    let intent = intent(&service.agent().await.thumbprint, uses(1));
    let intent = with(intent, "/constraints/expiresAt", expiry);
    let mandate = service.approved(service.issue(&intent, None)).await.token;
    let order = || service.buy(&mandate, 1).request_id("order");
    let first = done(order()).await;
    service.advance_clock(800);
    assert_eq!(done(order()).await, first);
    service.advance_clock(101);
    refused(order(), Code::Expired, "exp").await;
}

#[test]
fn a_retry_of_an_approved_call_needs_no_second_approval() {
    let dev = Dev::start(&[]);
    dev.issue_mandate("mandate", uses(1));
    let issue = "mandate issue --intent intent.json --request-id first";
    let token = dev.kcs(&format!("{issue} --approve")).get("token");
    assert_eq!(dev.kcs(issue).get("token"), token);
}
