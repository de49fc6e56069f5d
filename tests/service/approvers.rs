//! m of n approvers.

use kcs_client::Code;
use kcs_formats::happ::Level;
use serde_json::json;

use super::harness::*;
use super::passkey_harness::*;

const REJECTED: Code = Code::ApprovalRejected;
const RULES: &str = r#"
    @id("all") permit (principal, action, resource);

    @id("large") @step_up("AAIF-PoHP-3") @approvers("2")
    permit (principal, action in Action::"Purchase", resource)
    when { context.amount.minor > 1000 };
"#;

#[tokio::test]
async fn any_two_of_three_people_approve_and_nobody_counts_twice() {
    let service = with_rules(RULES).await;
    let mandate = service.mandate(json!({})).await;
    let buy = || service.buy(&mandate, 2000);
    assert!(refused(buy(), REJECTED, "approvers").await.contains("the wallet has 1"));
    let phone = &mut service.passkey("phone").await;
    done(service.signed_by(&[DEV, "work"], service.add_identity("work", "")).await).await;
    done(service.signed_by(&[DEV, "bob"], service.add_identity("bob", "bob")).await).await;
    done(service.signed_by(&[DEV, "bob", "cy"], service.add_identity("cy", "cy")).await).await;

    let (first, second) = (challenged(buy()).await, challenged(buy()).await);
    assert_eq!(first.approvers, 2);
    let credential = service.approval(&first);
    let by_owner = || buy().happ_evidence(&first.ticket, &credential);
    for alone in [
        by_owner(),
        by_owner().happ_evidence(&first.ticket, &credential),
        by_owner().happ_evidence(&second.ticket, service.approval(&second)),
        by_owner().passkey_evidence(&first.ticket, assertion(phone, TRUSTED, &first)),
        service.signed_by(&[DEV, "work"], buy()).await,
    ] {
        refused(alone, REJECTED, "approvers").await;
    }
    let of_bob = |challenge: &kcs_client::v1::Challenge, level| {
        service.approver.approve(&challenge.intent, "bob", level).unwrap()
    };
    let weak = by_owner().happ_evidence(&first.ticket, of_bob(&first, Level::Two));
    refused(weak, REJECTED, "level_too_low").await;

    let both = buy().passkey_evidence(&first.ticket, assertion(phone, TRUSTED, &first));
    done(both.happ_evidence(&first.ticket, of_bob(&first, Level::Three))).await;
    let half_used = by_owner().happ_evidence(&second.ticket, of_bob(&second, Level::Three));
    refused(half_used, REJECTED, "replay").await;
    done(service.signed_by(&["cy", "bob"], buy()).await).await;
}

#[tokio::test]
async fn one_approver_cannot_become_two() {
    let service = with_rules(RULES).await;
    let wallet = &service.wallet;
    done(service.signed_by(&[DEV, "bob"], service.add_identity("bob", "bob")).await).await;

    let twin = wallet.add_identity("twin", "twin", owner(&service.approver, DEV));
    refused(twin, Code::AlreadyExists, "factor").await;
    let puppet =
        service.signed_by(&[DEV, "puppet"], service.add_identity("puppet", "puppet")).await;
    refused(puppet, REJECTED, "approvers").await;
    let as_bob = service.enrol("key", "bob", &new_passkey(), TRUSTED).await;
    refused(service.signed_by(&[DEV], as_bob).await, REJECTED, "approvers").await;
    refused(service.signed_by(&[DEV], wallet.remove_factor("bob")).await, REJECTED, "approvers")
        .await;
    refused(service.signed_by(&[DEV], wallet.erase()).await, REJECTED, "approvers").await;

    done(service.signed_by(&[DEV, "bob", "cy"], service.add_identity("cy", "cy")).await).await;
    let as_cy = service.enrol("key", "cy", &new_passkey(), TRUSTED).await;
    refused(service.signed_by(&[DEV, "bob"], as_cy).await, REJECTED, "person").await;
    done(service.signed_by(&[DEV, "bob"], wallet.remove_factor("cy")).await).await;
}

#[tokio::test]
async fn a_wallet_grows_into_a_rule_that_asks_five_people_for_everything() {
    let rule = r#"@id("five") @step_up("AAIF-PoHP-3") @approvers("5")
        permit (principal, action in [Action::"CreateWallet", Action::"AddFactor"], resource);"#;
    let service = with_rules(rule).await;
    let people = [DEV, "b", "c", "d", "e", "f"];
    for count in 2..=people.len() {
        let add = service.add_identity(people[count - 1], people[count - 1]);
        done(service.signed_by(&people[..count], add).await).await;
    }
    let seven = [&people[..], &["g"]].concat();
    let add = service.signed_by(&seven, service.add_identity("g", "g")).await;
    refused(add, Code::TooLarge, "evidence").await;
}

#[tokio::test]
async fn the_command_line_takes_a_file_from_each_approver() {
    let service = with_rules(RULES).await;
    let dev = &service.dev;
    dev.kcs("factor add-identity bob --person bob --user bob --approve").exits(0);
    let printed = dev.kcs("factor remove bob").exits(4);
    assert_eq!(printed["challenge"]["approvers"], 2);
    dev.write("challenge", printed.to_string());
    for user in [DEV, "bob"] {
        dev.write(
            user,
            dev.kcs(&format!("sim approve challenge --user {user}")).exits(0).to_string(),
        );
    }
    dev.kcs("factor remove bob --evidence dev").refused("APPROVAL_REJECTED", "approvers");
    dev.kcs("factor remove bob --evidence dev --evidence bob").exits(0);

    let case = "version = 1\n[[cases]]\nname = 'large'\naction = 'MintCapability'\n\
                amount = { currency = 'USD', minor = 2000 }\nexpect = 'step-up'\napprovers = ";
    for (count, code) in [(2, 0), (1, 3)] {
        dev.write("cases.toml", format!("{case}{count}"));
        dev.kcs("policy test policy cases.toml").exits(code);
    }
}

async fn with_rules(rules: &str) -> Service {
    Service::start_in(with_policy("", rules), &WITH_POLICY).await
}
