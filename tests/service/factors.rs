//! Adding and removing passkeys and identities.

use kcs_client::Code;
use serde_json::{Value, json};

use super::harness::*;
use super::passkey_harness::*;
use crate::support::dev::Dev;

const REJECTED: Code = Code::ApprovalRejected;
const INVALID: Code = Code::CredentialInvalid;

#[tokio::test]
async fn a_lost_passkey_is_replaced_through_the_happ_identity() {
    let mut service = Service::start().await;
    let lost = &mut service.passkey("lost").await;
    let collected = touched(lost, TRUSTED, service.wallet.thaw()).await;
    service.approved(service.wallet.remove_factor("lost")).await;
    refused(collected, REJECTED, "unknown_key").await;
    let new = &mut service.passkey("new").await;

    service.restart(&[]).await;
    assert_eq!(names(&service).await, ["owner", "new"]);
    refused(touched(lost, TRUSTED, service.wallet.thaw()).await, REJECTED, "unknown_key").await;
    done(touched(new, TRUSTED, service.wallet.thaw()).await).await;
}

#[tokio::test]
async fn a_passkey_changes_passkeys_but_never_an_identity() {
    let service = Service::start().await;
    let (wallet, passkey) = (&service.wallet, &mut service.passkey("phone").await);
    let laptop = service.enrol("laptop", "", &new_passkey(), TRUSTED).await;
    done(touched(passkey, TRUSTED, laptop).await).await;
    done(service.signed_by(&[DEV, "work"], service.add_identity("work", "")).await).await;

    let thief = touched(passkey, TRUSTED, service.add_identity("thief", "")).await;
    refused(thief, REJECTED, "happ_required").await;
    let shut_out = touched(passkey, TRUSTED, wallet.remove_factor("owner")).await;
    refused(shut_out, REJECTED, "happ_required").await;
    refused(touched(passkey, TRUSTED, wallet.erase()).await, REJECTED, "happ_required").await;
    done(touched(passkey, TRUSTED, wallet.remove_factor("phone")).await).await;
    assert_eq!(names(&service).await, ["owner", "laptop", "work"]);
}

#[tokio::test]
async fn a_change_of_factors_needs_the_highest_level_of_any_rule() {
    let major = r#"@id("major") @step_up("AAIF-PoHP-4")
        permit (principal, action in Action::"Purchase", resource) when { context.amount.minor > 9 };"#;
    let dev = with_policy("", &format!("{ALLOW_ALL}{major}"));
    let mut service = Service::start_in(dev, &WITH_POLICY).await;
    let passkey = &mut service.passkey("phone").await;
    done(touched(passkey, TRUSTED, service.wallet.thaw()).await).await;
    let remove = || service.wallet.remove_factor("phone");
    assert_eq!(challenged(remove()).await.min_level, "AAIF-PoHP-4");
    refused(touched(passkey, TRUSTED, remove()).await, REJECTED, "level_too_low").await;

    // A level that nobody in the tenant can reach would only lock the wallet.
    revise(&mut service, "tenants/dev.toml", |it| it.replace("PoHP-4", "PoHP-3")).await;
    done(touched(passkey, TRUSTED, service.wallet.remove_factor("phone")).await).await;
}

#[tokio::test]
async fn an_identity_is_added_only_if_it_and_its_person_approve_and_the_last_one_stays() {
    let service = Service::start().await;
    let (wallet, add) = (&service.wallet, || service.add_identity("work", ""));
    refused(wallet.remove_factor("owner"), Code::ConstraintViolated, "last_identity").await;
    let passkey = &mut service.passkey("phone").await;
    refused(wallet.remove_factor("owner"), Code::ConstraintViolated, "last_identity").await;

    let shown = challenged(add()).await.intent;
    assert!(shown.contains("approver.kcs.test as person=work"), "{shown}");
    assert!(shown.contains("take the key of any vault, remove you and erase the wallet"));
    refused(service.signed_by(&[DEV], add()).await, REJECTED, "newcomer").await;
    refused(service.signed_by(&["work"], add()).await, REJECTED, "approvers").await;
    refused(service.signed_by(&[DEV, "else"], add()).await, REJECTED, "identity_mismatch").await;
    done(service.signed_by(&[DEV, "work"], add()).await).await;

    approved_by(&service.approver, "work", wallet.remove_factor("owner")).await;
    refused(service.signed_by(&[DEV], wallet.thaw()).await, REJECTED, "identity_mismatch").await;
    approved_by(&service.approver, "work", wallet.erase()).await;
    let again = service.wallet_of(DEV).await;
    assert_eq!(names(&service).await, ["owner"]);
    refused(touched(passkey, TRUSTED, again.thaw()).await, REJECTED, "unknown_key").await;
}

#[tokio::test]
async fn a_registration_answers_this_wallets_options_with_a_verified_person() {
    let service = Service::start().await;
    let (wallet, passkey) = (&service.wallet, new_passkey());
    let options = parse(&wallet.passkey_options("").await.unwrap());
    let theirs = parse(&service.wallet_of("mallory").await.passkey_options("").await.unwrap());
    let made =
        |options: &Value| passkey.register(&options.to_string(), TRUSTED).unwrap().to_string();
    let mut careless = new_passkey();
    careless.verifies_user = false;
    for (registration, rule) in [
        ("{}".to_owned(), "malformed"),
        (made(&theirs), "challenge"),
        (made(&with(options.clone(), "/challenge", "AAAA")), "challenge"),
        (made(&with(options.clone(), "/rp/id", "other.test")), "rp_id"),
        (
            careless.register(&options.to_string(), TRUSTED).unwrap().to_string(),
            "user_verification",
        ),
    ] {
        refused(wallet.add_passkey("phone", "", &registration), INVALID, rule).await;
    }
    let good = made(&options);
    refused(wallet.add_passkey("my phone", "", &good), Code::Malformed, "name").await;
    refused(wallet.add_passkey("phone", "<b>", &good), Code::Malformed, "person").await;
    refused(wallet.add_passkey("phone", "bob", &good), Code::NotFound, "person").await;
    refusal(wallet.passkey_options("bob").await, Code::NotFound, "person");
    refused(wallet.add_passkey("owner", "", &good), Code::AlreadyExists, "factor").await;
    refused(wallet.remove_factor("phone"), Code::NotFound, "factor").await;

    let shown = challenged(wallet.add_passkey("phone", "", &good)).await.intent;
    let added = service.approved(wallet.add_passkey("phone", "", &good)).await;
    assert!(shown.contains(&added.thumbprint) && shown.contains(TRUSTED), "{shown}");
    refused(wallet.add_passkey("twin", "", &good), Code::AlreadyExists, "factor").await;
    let excluded = &parse(&wallet.passkey_options("").await.unwrap())["excludeCredentials"];
    assert_eq!(excluded[0]["id"], parse(&good)["id"]);

    let late = service.enrol("late", "", &new_passkey(), TRUSTED).await;
    service.advance_clock(3601);
    refused(late, INVALID, "challenge").await;
}

#[tokio::test]
async fn a_wallet_holds_32_factors() {
    let service = Service::start().await;
    for index in 1..32 {
        service.passkey(&index.to_string()).await;
    }
    refused(service.add_identity("more", ""), Code::QuotaExceeded, "factors").await;
}

#[test]
fn the_command_line_enrols_a_passkey_and_the_audit_trail_names_it() {
    let dev = Dev::start(&[]);
    let save =
        |name: &str, line: &str, code| dev.write(name, dev.kcs(line).exits(code).to_string());
    save("options", "factor passkey-options", 0);
    save("registration", "sim passkey create phone options --algorithm EdDSA", 0);
    dev.kcs("sim passkey create phone options").exits(2);
    let thumbprint = dev.kcs("factor add-passkey phone registration --approve").get("thumbprint");
    assert_eq!(dev.kcs("factor list").exits(0)["factors"][1]["passkey"]["origin"], TRUSTED);

    save("challenge", "wallet thaw", 4);
    save("evidence", &format!("sim passkey approve phone challenge --origin {UNTRUSTED}"), 0);
    dev.kcs("wallet thaw --evidence evidence").refused("APPROVAL_REJECTED", "origin");
    save("evidence", "sim passkey approve phone challenge", 0);
    dev.kcs("wallet thaw --evidence evidence").exits(0);
    save("challenge", "wallet erase", 4);
    dev.kcs("sim passkey approve phone challenge").refused("MALFORMED", "passkey_options");

    let export = String::from_utf8(dev.kcs("audit export").0.stdout).unwrap();
    let calls: Vec<_> = export.lines().map(parse).filter(|line| line["type"] == "call").collect();
    let call = |action| calls.iter().find(|line| line["action"] == action).unwrap();
    assert_eq!(call("AddFactor")["passkey"], json!({"thumbprint": thumbprint, "origin": TRUSTED}));
    assert_eq!(
        call("ThawWallet")["approvers"],
        json!([{"factor": "phone", "passkey_origin": TRUSTED}])
    );
}

async fn names(service: &Service) -> Vec<String> {
    service.wallet.list_factors().await.unwrap().into_iter().map(|factor| factor.name).collect()
}
