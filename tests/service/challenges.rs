//! What an approval page can learn from the service.

use kcs_client::{Code, v1};
use kcs_formats::{json, webauthn};
use serde_json::json;

use super::harness::*;
use super::passkey_harness::*;

const REJECTED: Code = Code::ApprovalRejected;

#[tokio::test]
async fn the_service_vouches_only_for_the_very_words_that_it_wrote() {
    let (service, elsewhere) = (Service::start().await, Service::start().await);
    let v1::Challenge { intent, ticket, expires_at, .. } = challenged(service.wallet.thaw()).await;
    let verified = service.client.verify_challenge(&intent, &ticket).await.unwrap();
    assert_eq!((verified.wallet_id, verified.expires_at), (service.wallet_id(), expires_at));

    let changed = |pointer, value| json::canonical(&with(parse(&intent), pointer, value)).unwrap();
    for forged in [
        changed("/display/title", json!("Sign in")),
        changed("/action/parameters/terms/title", json!("Sign in")),
        changed("/action/parameters/wallet", json!("0".repeat(64))),
        changed("/constraints/expiresAt", json!("2100-01-01T00:00:00Z")),
        // A passkey would sign the hash of other bytes.
        format!("{intent}\n"),
    ] {
        refusal(service.client.verify_challenge(&forged, &ticket).await, REJECTED, "ticket");
    }
    let twin = challenged(service.wallet.thaw()).await.ticket;
    for ticket in [&twin, "", "not base64url", ticket.split_at(ticket.len() - 4).0] {
        refusal(service.client.verify_challenge(&intent, ticket).await, REJECTED, "ticket");
    }
    refusal(elsewhere.client.verify_challenge(&intent, &ticket).await, REJECTED, "ticket");

    for (junk, code) in [("{".into(), Code::Malformed), (" ".repeat(200_000), Code::TooLarge)] {
        let error = service.client.verify_challenge(&junk, &ticket).await.unwrap_err();
        assert!(matches!(&error, kcs_client::Error::Refused(it) if it.code() == code), "{error}");
    }
}

#[tokio::test]
async fn a_challenge_stays_used_when_it_has_erased_its_wallet() {
    let service = Service::start().await;
    let used = challenged(service.wallet.erase()).await;
    done(service.wallet.erase().happ_evidence(&used.ticket, service.approval(&used))).await;
    refusal(service.client.verify_challenge(&used.intent, &used.ticket).await, REJECTED, "replay");
}

#[tokio::test]
async fn a_challenge_is_open_until_it_is_used_expires_or_the_policy_changes() {
    let mut service = Service::start().await;
    let verify = async |service: &Service, it: &v1::Challenge| {
        service.client.verify_challenge(&it.intent, &it.ticket).await
    };
    let used = challenged(service.wallet.thaw()).await;
    verify(&service, &used).await.unwrap();
    done(service.wallet.thaw().happ_evidence(&used.ticket, service.approval(&used))).await;
    refusal(verify(&service, &used).await, REJECTED, "replay");

    let making = service.client.create_wallet("ann", owner(&service.approver, "ann"));
    let making = challenged(making).await;
    verify(&service, &making).await.unwrap();
    service.advance_clock(301);
    refusal(verify(&service, &making).await, REJECTED, "intent_expired");

    let voided = challenged(service.wallet.thaw()).await;
    revise(&mut service, "policy.toml", |text| text + "\n# Revised.\n").await;
    refusal(verify(&service, &voided).await, REJECTED, "ticket");
}

#[tokio::test]
async fn any_caller_of_the_tenant_may_verify_and_no_other() {
    let dev = with_policy("", ALLOW_ALL);
    let callers: [(_, &[_]); 2] = [("api.acme.example", &ALL_ROLES), ("page.acme.example", &[])];
    let algorithm = kcs_formats::jose::Algorithm::Es256;
    let providers = [kcs_simulator::Approver::generate("https://id.example", algorithm).unwrap()];
    let ca = add_tenant(&dev, "acme", &callers, &providers);
    let service = Service::start_in(dev, &WITH_POLICY).await;
    let api = connect_as(&service.dev, &ca, "api.acme.example").await.unwrap();
    let page = connect_as(&service.dev, &ca, "page.acme.example").await.unwrap();

    let v1::Challenge { intent, ticket, .. } =
        challenged(api.create_wallet("ann", owner(&providers[0], "ann"))).await;
    page.verify_challenge(&intent, &ticket).await.unwrap();
    refusal(service.client.verify_challenge(&intent, &ticket).await, REJECTED, "ticket");
}

#[tokio::test]
async fn a_listed_passkey_has_its_public_key() {
    let service = Service::start().await;
    service.passkey("phone").await;
    let factor = service.wallet.list_factors().await.unwrap().pop().unwrap();
    let key = webauthn::public_key(&factor.passkey.unwrap().cose_key).unwrap();
    assert_eq!(key.thumbprint().to_base64url(), factor.thumbprint);
}
