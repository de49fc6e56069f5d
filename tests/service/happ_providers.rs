//! What the policy says of each HAPP provider.

use kcs_client::{Call, Code, v1};
use kcs_formats::happ::{Intent, Level, SigningView};
use kcs_formats::jose::Algorithm;
use kcs_simulator::Approver;
use serde_json::json;

use super::harness::*;
use super::passkey_harness::{asked, revise};

const REJECTED: Code = Code::ApprovalRejected;
const TENANT: &str = "tenants/dev.toml";
const KEYS: &str = "dev/approver.json";

#[tokio::test]
async fn a_provider_is_held_to_its_own_signing_view() {
    use SigningView::{RustProvider, Sdk};

    let mut service = Service::start().await;
    for (configured, other) in [(Sdk, RustProvider), (RustProvider, Sdk)] {
        let name = format!("{:?}", configured.as_str());
        revise(&mut service, TENANT, |it| it.replace("\"sdk\"", &name)).await;
        let thaw = |view| approved(&service, &service.approver, view, Level::Three);
        refused(thaw(other).await, REJECTED, "presentation_hash").await;
        done(thaw(configured).await).await;
    }
}

#[tokio::test]
async fn a_provider_asserts_no_more_than_its_maximum_level() {
    let mut service = Service::start().await;
    revise(&mut service, TENANT, |it| it.replace("PoHP-4", "PoHP-3")).await;
    let thaw = |level| approved(&service, &service.approver, SigningView::Sdk, level);
    refused(thaw(Level::Four).await, REJECTED, "level_not_certified").await;
    done(thaw(Level::Three).await).await;
}

#[tokio::test]
async fn a_providers_key_rotates_through_the_policy_and_its_owners_stay() {
    let mut service = Service::start().await;
    let next = Approver::generate("https://approver.kcs.test", Algorithm::Rs256).unwrap();
    let (old, next) =
        (Approver::load(&service.dev.path("state/approver.json")).unwrap(), next.with_kid("next"));
    let thaw =
        async |service: &Service, by| approved(service, by, SigningView::Sdk, Level::Three).await;
    refused(thaw(&service, &next).await, REJECTED, "unknown_key").await;

    revise(&mut service, KEYS, |_| json!({"keys": [old.jwk(), next.jwk()]}).to_string()).await;
    done(thaw(&service, &old).await).await;
    done(thaw(&service, &next).await).await;

    revise(&mut service, KEYS, |_| next.jwk().to_string()).await;
    refused(thaw(&service, &old).await, REJECTED, "unknown_key").await;
    done(thaw(&service, &next).await).await;
}

async fn approved(
    service: &Service,
    provider: &Approver,
    view: SigningView,
    level: Level,
) -> Call<v1::ThawWalletRequest> {
    let (call, challenge) = asked(service.wallet.thaw()).await;
    let intent = Intent::parse(challenge.intent.as_bytes()).unwrap();
    let claims = provider.claims(&intent, DEV, level, intent.issued_at()).unwrap();
    let claims = with(claims, "/presentation_hash", intent.presentation_hash(view).to_string());
    call.happ_evidence(challenge.ticket, provider.sign(&claims).unwrap())
}
