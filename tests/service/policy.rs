//! The policy's rules, in the running service.

use kcs_client::Code;
use kcs_formats::happ::Level;
use serde_json::json;

use super::harness::*;
use crate::support::documents::intent;

const SPENDING_RULES: &str = r#"
    @id("all") permit (principal, action, resource);

    @id("mandate") @step_up("AAIF-PoHP-3")
    permit (principal, action == Action::"IssueMandate", resource);

    @id("large") @step_up("AAIF-PoHP-4")
    permit (principal, action in Action::"Purchase", resource)
    when { context.amount.minor > 1000 };

    @id("daily")
    forbid (principal, action in Action::"Purchase", resource)
    when { context.spent.day + context.amount.minor > 5000 };
"#;

#[tokio::test]
async fn rules_allow_ask_for_a_step_up_or_deny() {
    let mut service = Service::start_in(with_policy("", SPENDING_RULES), &WITH_POLICY).await;
    let (one, another) = (service.mandate(json!({})).await, service.mandate(json!({})).await);
    done(service.buy(&one, 1000)).await;

    let challenge = challenged(service.buy(&one, 4000)).await;
    assert_eq!(challenge.min_level, "AAIF-PoHP-4");
    assert!(challenge.intent.contains("USD 40.00"), "{}", challenge.intent);
    let weak = service.approver.approve(&challenge.intent, DEV, Level::Three).unwrap();
    let call = service.buy(&one, 4000).happ_evidence(&challenge.ticket, weak);
    refused(call, Code::ApprovalRejected, "level_too_low").await;
    service.approved(service.buy(&one, 4000)).await;

    // The day's total is the wallet's, whichever mandate spends, and a restart keeps it.
    service.restart(&WITH_POLICY).await;
    refused(service.buy(&another, 1), Code::PolicyDenied, "daily").await;
    service.advance_clock(25 * 3600);
    done(service.buy(&another, 1)).await;
}

#[tokio::test]
async fn no_rule_lifts_a_mandates_limit_or_a_step_up_that_the_code_demands() {
    let service = Service::start_in(with_policy("", SPENDING_RULES), &WITH_POLICY).await;
    let mandate = service.mandate(total(10)).await;
    refused(service.buy(&mandate, 11), Code::LimitExceeded, "max_total_amount_minor").await;

    let (wallet, kid) = (&service.wallet, service.agent().await.kid);
    done(wallet.create_vault("")).await;
    done(wallet.disable_agent_key(&kid)).await;
    let recipient = kcs_client::RecipientKey::generate().unwrap().public_jwk();
    challenged(service.client.create_wallet("ann", owner(&service.approver, "ann"))).await;
    challenged(wallet.unlock_vault("", DEV)).await;
    challenged(wallet.add_recipient("phone", recipient.as_bytes())).await;
    challenged(wallet.remove_recipient(DEV)).await;
    challenged(wallet.enable_agent_key(&kid)).await;
    challenged(service.issue(&intent(&service.agent().await.thumbprint, uses(1)), None)).await;
}

#[tokio::test]
async fn what_the_policy_does_not_allow_is_denied() {
    let rules = r#"@id("keys") permit (principal, action in Action::"ManageAgentKeys", resource);"#;
    let service = Service::start_in(with_policy("", rules), &WITH_POLICY).await;
    service.agent().await;
    refused(service.wallet.create_vault(""), Code::PolicyDenied, "no_permit").await;
    let import = service.wallet.import_agent_key(private_jwk().to_string().as_bytes());
    refused(import, Code::PolicyDenied, "allow_key_import").await;
}

#[tokio::test]
async fn merchant_facts_and_lifetimes_come_from_the_policy() {
    let settings = "[pwma]\ncapability_seconds = 7\n\
                    [merchants.shop]\ncategory = \"books\"\nmcc = \"5942\"\n";
    let service = Service::start_in(with_policy(settings, SPENDING_RULES), &WITH_POLICY).await;
    let books = json!({"category": {"in": ["books"]}, "mcc": {"in": ["5942"]}});
    let capability = done(service.buy(&service.mandate(books).await, 1)).await;
    assert_eq!(segment(&capability.token, 1)["iat"], capability.expires_at - 7);
    let food = service.mandate(json!({"category": {"in": ["food"]}})).await;
    refused(service.buy(&food, 1), Code::ConstraintViolated, "category").await;
}

#[test]
fn a_bundle_with_an_unknown_key_does_not_start() {
    let mut dev = with_policy("allow_everything = true", ALLOW_ALL);
    let (code, errors) = dev.restart(&WITH_POLICY).unwrap_err();
    assert!(code == 3 && errors.contains("allow_everything"), "{code}: {errors}");
    assert!(!dev.path("state/client.toml").exists());
}
