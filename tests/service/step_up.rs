//! One approval, one operation.

use kcs_client::{Code, Outcome, v1};
use kcs_formats::happ::{Intent, Level};
use kcs_formats::jose::Algorithm;
use kcs_proto::v1::custody_client::CustodyClient;
use kcs_simulator::Approver;
use serde_json::json;
use tokio::task::JoinSet;

use super::harness::*;
use super::stock;
use crate::support::dev::Dev;
use crate::support::documents::intent;

const REJECTED: Code = Code::ApprovalRejected;

#[tokio::test]
async fn providers_may_sign_with_rs256_es256_or_eddsa() {
    let providers = [Algorithm::Rs256, Algorithm::Es256, Algorithm::EdDsa].map(|algorithm| {
        Approver::generate(&format!("did:example:{}", algorithm.as_str()), algorithm).unwrap()
    });
    let mut dev = with_policy("", ALLOW_ALL);
    let ca = add_tenant(&dev, "acme", &[("acme.example", &ALL_ROLES)], &providers);
    dev.restart(&WITH_POLICY).unwrap();
    let client = connect_as(&dev, &ca, "acme.example").await.unwrap();
    for (index, provider) in providers.iter().enumerate() {
        let create = || client.create_wallet(index.to_string(), owner(provider, "ann"));
        // The same subject from another provider is another person.
        let challenge = challenged(create()).await;
        let namesake = providers[(index + 1) % 3].approve(&challenge.intent, "ann", Level::Four);
        let call = create().happ_evidence(challenge.ticket, namesake.unwrap());
        refused(call, REJECTED, "identity_mismatch").await;
        approved_by(provider, "ann", create()).await;
    }
}

#[test]
fn exit_4_prints_a_challenge_that_outlives_a_restart_and_is_answered_once() {
    let mut dev = Dev::start(&[]);
    dev.kcs("vault create").exits(0);
    let printed = dev.kcs("vault unlock").exits(4);
    assert_eq!(printed["challenge"]["min_level"], "AAIF-PoHP-3");
    dev.write("challenge.json", printed.to_string());
    dev.restart(&[]).unwrap();

    dev.write("evidence.json", dev.kcs("sim approve challenge.json").exits(0).to_string());
    assert_eq!(dev.kcs("vault unlock --evidence evidence.json").get("key").len(), 43);
    dev.restart(&[]).unwrap();
    dev.kcs("vault unlock --evidence evidence.json").refused("APPROVAL_REJECTED", "replay");

    dev.kcs("vault unlock --evidence challenge.json").refused("MALFORMED", "evidence");
    dev.kcs("sim approver refuse").exits(0);
    dev.kcs("vault unlock --approve").refused("APPROVAL_REJECTED", "declined");
}

#[tokio::test]
async fn an_approval_fits_no_other_request_wallet_or_service() {
    let (service, elsewhere) = (with_vault().await, with_vault().await);
    let small = intent(&service.agent().await.thumbprint, total(100));
    let large = with(small.clone(), "/constraints/envelope/constraints", total(101));
    let challenge = challenged(service.issue(&small, None)).await;
    let (ticket, credential) = (&challenge.ticket, &service.approval(&challenge));

    refused(service.issue(&large, None).happ_evidence(ticket, credential), REJECTED, "ticket")
        .await;
    refused(unlock(&service).happ_evidence(ticket, credential), REJECTED, "ticket").await;
    let own_ticket = challenged(service.issue(&large, None)).await.ticket;
    let call = service.issue(&large, None).happ_evidence(own_ticket, credential);
    refused(call, REJECTED, "intent_hash").await;

    // These requests are the same but for the wallet or the deployment.
    let of_vault = challenged(unlock(&service)).await;
    let other = service.wallet_of("mallory").await;
    let recipient = service.client.get_wallet(kcs_client::WalletKey::UserId(DEV)).await;
    let jwk = recipient.unwrap().recipients.remove(0).jwk;
    approved_by(&service.approver, "mallory", other.add_recipient(DEV, jwk.as_bytes())).await;
    done(other.create_vault("")).await;
    for call in [other.unlock_vault("", DEV), unlock(&elsewhere)] {
        let call = call.happ_evidence(&of_vault.ticket, service.approval(&of_vault));
        refused(call, REJECTED, "ticket").await;
    }
    done(service.issue(&small, None).happ_evidence(ticket, credential)).await;
}

#[tokio::test]
async fn a_credential_that_is_not_the_owners_approval_is_rejected() {
    let service = with_vault().await;
    let (approver, challenge) = (&service.approver, challenged(unlock(&service)).await);
    let asked = Intent::parse(challenge.intent.as_bytes()).unwrap();
    let claims = approver.claims(&asked, DEV, Level::Three, asked.issued_at()).unwrap();
    let good = approver.sign(&claims).unwrap();
    let signed = |pointer, value| approver.sign(&with(claims.clone(), pointer, value)).unwrap();
    let forger = Approver::generate(claims["iss"].as_str().unwrap(), Algorithm::Es256).unwrap();
    let stranger = Approver::generate("https://stranger.example", Algorithm::Es256).unwrap();
    let now = asked.issued_at().0;
    for (credential, rule) in [
        ("yes".to_owned(), "malformed"),
        (altered(&good, 0, "/crit", json!(["b64"])), "malformed"),
        (altered(&good, 0, "/alg", "none"), "alg"),
        (altered(&good, 0, "/alg", "RS256"), "alg"),
        (altered(&good, 0, "/typ", "JWT"), "typ"),
        (altered(&good, 0, "/kid", "other"), "unknown_key"),
        (forger.sign(&claims).unwrap(), "signature"),
        (stranger.approve(&challenge.intent, DEV, Level::Four).unwrap(), "issuer"),
        (signed("/aud", json!("https://other.example")), "audience"),
        (signed("/exp", json!(now - 61)), "expired"),
        (signed("/nbf", json!(now + 3600)), "not_yet_valid"),
        (signed("/iat", json!(now - 3600)), "too_old"),
        (signed("/presentation_hash", claims["intent_hash"].clone()), "presentation_hash"),
        (signed("/assurance/level", json!("AAIF-PoHP-2")), "level_too_low"),
        (signed("/identityBinding/mode", json!("asserted")), "identity_not_verified"),
        (approver.approve(&challenge.intent, "mallory", Level::Four).unwrap(), "identity_mismatch"),
    ] {
        refused(unlock(&service).happ_evidence(&challenge.ticket, credential), REJECTED, rule)
            .await;
    }
    for ticket in ["", "not base64", &challenge.ticket.to_lowercase()] {
        refused(unlock(&service).happ_evidence(ticket, &good), REJECTED, "ticket").await;
    }
    done(unlock(&service).happ_evidence(&challenge.ticket, good)).await;
}

#[tokio::test]
async fn an_approval_works_once_even_in_a_race_or_when_signed_again() {
    let service = with_vault().await;
    let challenge = challenged(unlock(&service)).await;
    let racer = |_| {
        let mut call =
            unlock(&service).happ_evidence(&challenge.ticket, service.approval(&challenge));
        async move { call.send().await }
    };
    let outcomes = JoinSet::from_iter((0..16).map(racer)).join_all().await;
    let (won, lost): (Vec<_>, Vec<_>) =
        outcomes.into_iter().partition(|outcome| matches!(outcome, Ok(Outcome::Done(_))));
    assert_eq!(won.len(), 1);
    for outcome in lost {
        refusal(outcome, REJECTED, "replay");
    }
}

#[tokio::test]
async fn an_approval_goes_stale() {
    let service = with_vault().await;
    let challenge = challenged(unlock(&service)).await;
    let answer = |credential| unlock(&service).happ_evidence(&challenge.ticket, credential);
    service.advance_clock(301);
    refused(answer(service.approval(&challenge)), REJECTED, "expired").await;

    let asked = Intent::parse(challenge.intent.as_bytes()).unwrap();
    let late = service.approver.claims(&asked, DEV, Level::Four, asked.issued_at().plus(301));
    refused(answer(service.approver.sign(&late.unwrap()).unwrap()), REJECTED, "intent_expired")
        .await;
}

#[tokio::test]
async fn every_piece_of_evidence_is_checked_and_used_up() {
    let service = with_vault().await;
    let (first, second) = (challenged(unlock(&service)).await, challenged(unlock(&service)).await);
    let answering = |challenges: &[&v1::Challenge]| {
        challenges.iter().fold(unlock(&service), |call, challenge| {
            call.happ_evidence(&challenge.ticket, service.approval(challenge))
        })
    };
    refused(answering(&[&first; 5]), Code::TooLarge, "evidence").await;
    refused(answering(&[&first]).happ_evidence(&second.ticket, "no"), REJECTED, "malformed").await;
    let unasked = service.wallet.create_agent_key().happ_evidence("ticket", "credential");
    refused(unasked, REJECTED, "ticket").await;

    let evidence = vec![v1::Evidence { ticket: first.ticket.clone(), proof: None }];
    let call = Some(v1::Call { wallet_id: service.wallet_id(), evidence, ..Default::default() });
    let request = v1::UnlockVaultRequest { call, name: String::new(), recipient: DEV.into() };
    let mut custody = CustodyClient::new(stock::channel(&service.dev).await);
    let status = custody.unlock_vault(request).await.unwrap_err();
    stock::assert_status(&status, tonic::Code::InvalidArgument, "UNSUPPORTED", "proof");

    done(answering(&[&first, &second])).await;
    refused(answering(&[&second]), REJECTED, "replay").await;
}

async fn with_vault() -> Service {
    let service = Service::start().await;
    done(service.wallet.create_vault("")).await;
    service
}

fn unlock(service: &Service) -> kcs_client::Call<v1::UnlockVaultRequest> {
    service.wallet.unlock_vault("", DEV)
}

#[tokio::test]
async fn the_parameters_hold_the_terms_for_providers_that_show_nothing_else() {
    let service = Service::start().await;
    let intent = intent(&service.agent().await.thumbprint, total(1234));
    let shown = parse(&challenged(service.issue(&intent, None)).await.intent);
    let summary = &shown["action"]["parameters"]["terms"]["summary"];
    assert_eq!(*summary, shown["display"]["summary"]);
    assert!(summary.as_str().unwrap().contains("USD 12.34"), "{summary}");
}

#[tokio::test]
async fn an_approval_to_enable_a_key_does_not_undo_a_later_stop() {
    let service = Service::start().await;
    let kid = service.agent().await.kid;
    let challenge = challenged(service.wallet.enable_agent_key(&kid)).await;
    let credential = service.approval(&challenge);
    done(service.wallet.disable_agent_key(&kid)).await;
    let late = service.wallet.enable_agent_key(&kid).happ_evidence(challenge.ticket, credential);
    refused(late, Code::ApprovalRejected, "ticket").await;
}
