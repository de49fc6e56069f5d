//! Expiry, and a clock that the host sets.

use kcs_client::Code;
use kcs_simulator::SimulatedClock;
use serde_json::json;

use super::harness::*;
use crate::support::documents::intent;

#[tokio::test]
async fn a_clock_that_goes_back_revives_nothing() {
    let mut service = Service::start().await;
    let start = SimulatedClock::real_time();
    let expiry = start.plus(100);
    let intent = intent(&service.agent().await.thumbprint, json!({}));
    let intent = with(intent, "/constraints/expiresAt", expiry.to_string());
    let mandate = service.approved(service.issue(&intent, None)).await.token;
    assert_eq!(done(service.buy(&mandate, 1)).await.expires_at, expiry.0);

    service.advance_clock(100);
    refused(service.buy(&mandate, 1), Code::Expired, "exp").await;
    SimulatedClock::open(&service.dev.path("state/clock")).unwrap().set(start).unwrap();
    refused(service.buy(&mandate, 1), Code::Expired, "exp").await;

    // A record carries the latest time through a restart.
    assert!(service.agent().await.created_at >= expiry.0);
    service.restart(&["--clock", &start.0.to_string()]).await;
    refused(service.buy(&mandate, 1), Code::Expired, "exp").await;
}
