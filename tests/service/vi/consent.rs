//! The custodial user key.

use serde_json::json;

use super::{Holder, USER_KEYS, purchase};
use crate::service::harness::{ALLOW_ALL, WITH_POLICY, parse, private_jwk, with, with_policy};

#[test]
fn there_is_no_user_key_unless_the_policy_allows_it() {
    let mut dev = with_policy("", ALLOW_ALL);
    dev.restart(&WITH_POLICY).unwrap();
    dev.write("any", "x");
    for command in [
        "user-key",
        "delegate --l1 any --request any --dialect april",
        "confirm --l1 any --purchase any --dialect april",
    ] {
        dev.kcs(&format!("vi {command} --approve")).refused("POLICY_DENIED", "allow_user_keys");
    }
}

#[test]
fn the_user_key_signs_only_the_limits_that_the_owner_was_shown() {
    let holder = Holder::under(USER_KEYS, "");
    let (dev, limits) = (&holder.dev, holder.limits());
    let asked = holder.delegate(&limits, "").exits(4);
    let shown = &asked["challenge"]["intent"]["display"];
    for limit in [
        "until 2026-03-11T12:00:00Z",
        "up to 3 purchases",
        "Amount: up to USD 50.00",
        "In all: up to USD 80.00",
        "card-1",
        "Payee: anyone",
        "https://shop.example",
        "up to 1 of Zelt (tent)",
    ] {
        assert!(shown["summary"].as_str().unwrap().contains(limit), "{limit}: {shown}");
    }
    assert!(shown["riskNotice"].is_null(), "{shown}");

    dev.write("challenge", asked.to_string());
    holder.save("evidence", dev.kcs("sim approve challenge"));
    let wider = with(limits.clone(), "/payment/1/max", 9000);
    holder.delegate(&wider, "--evidence evidence").refused("APPROVAL_REJECTED", "ticket");
    holder.delegate(&limits, "--evidence evidence").exits(0);
    holder.delegate(&limits, "--evidence evidence").exits(3);
    holder.confirm(&purchase(1), "").exits(4);
}

#[test]
fn the_user_key_and_agent_keys_cannot_stand_in_for_each_other() {
    let holder = Holder::new();
    let dev = &holder.dev;
    let user = with(dev.kcs("vi user-key").exits(0)["jwk"].take(), "/kid", "user");
    assert_eq!(dev.kcs("agent list").exits(0)["keys"].as_array().unwrap().len(), 1);
    let to_self = with(holder.limits(), "/jwk", user);
    holder.delegate(&to_self, "--approve").refused("CREDENTIAL_INVALID", "agent_key");

    dev.write("agent", holder.agent.to_string());
    holder.save("l1", dev.kcs("sim issuer card agent"));
    holder.confirm(&purchase(1), "--approve").refused("NOT_FOUND", "user_key");
}

#[test]
fn the_user_key_outlives_a_restart_stops_at_a_freeze_and_ends_at_an_erasure() {
    let mut holder = Holder::new();
    let thumbprint = holder.dev.kcs("vi user-key").get("thumbprint");
    holder.dev.restart(&["--clock", &super::NOW.to_string()]).unwrap();
    let dev = &holder.dev;
    assert_eq!(dev.kcs("vi user-key").get("thumbprint"), thumbprint);
    holder.confirm(&purchase(1), "--approve").exits(0);

    dev.kcs("wallet freeze").exits(0);
    holder.confirm(&purchase(1), "--approve").refused("FROZEN", "wallet");
    holder.delegate(&holder.limits(), "--approve").refused("FROZEN", "wallet");
    dev.kcs("wallet erase --approve").exits(0);
    dev.kcs("wallet create --user dev --approve").exits(0);
    holder.confirm(&purchase(1), "--approve").refused("NOT_FOUND", "user_key");
    assert_ne!(dev.kcs("vi user-key").get("thumbprint"), thumbprint);
}

#[test]
fn the_rules_for_mandates_and_purchases_hold_for_the_user_key() {
    let rules = r#"
        @id("bounded") forbid (principal, action == Action::"IssueMandate", resource) unless {
            context.protocol == "vi" && context.merchants == ["shop"] &&
            context has total && context.total.minor <= 8000 &&
            context has amount && context.amount.minor == 5000 &&
            context has max_uses && context.max_uses == 3
        };
        @id("held") forbid (principal, action == Action::"IssueMandate", resource)
        when { context.key_imported };
        @id("daily") forbid (principal, action == Action::"SignViPayment", resource)
        when { context.spent.day + context.amount.minor > 100 };"#;
    let holder = Holder::under(&format!("allow_key_import = true\n{USER_KEYS}"), rules).delegated();
    let wider = with(holder.limits(), "/payment/1/max", 8001);
    holder.delegate(&wider, "--approve").refused("POLICY_DENIED", "bounded");
    holder.delegate(&to_outsider(&holder), "--approve").refused("POLICY_DENIED", "held");

    holder.confirm(&purchase(60), "--approve").exits(0);
    holder.sign(&purchase(41), "").refused("POLICY_DENIED", "daily");
    holder.sign(&purchase(40), "").exits(0);
    holder.confirm(&purchase(1), "--approve").refused("POLICY_DENIED", "daily");
}

#[test]
fn the_owner_is_warned_of_an_agent_key_that_the_wallet_does_not_hold() {
    let holder = Holder::new();
    let asked = holder.delegate(&to_outsider(&holder), "").exits(4);
    let notice = asked["challenge"]["intent"]["display"]["riskNotice"].as_str().unwrap();
    assert!(notice.contains("outside your wallet"), "{notice}");

    let kid = holder.agent["kid"].as_str().unwrap();
    holder.dev.kcs(&format!("agent disable -- {kid}")).exits(0);
    holder.delegate(&holder.limits(), "--approve").refused("KEY_INACTIVE", "agent_key");
}

#[test]
fn an_agent_key_from_outside_needs_a_policy_that_allows_imports() {
    let holder = Holder::under(USER_KEYS, "").delegated();
    holder
        .delegate(&to_outsider(&holder), "--approve")
        .refused("POLICY_DENIED", "allow_key_import");
    let case = "version = 1\n[[cases]]\nname = 'outside'\naction = 'IssueMandate'\nprotocol = 'vi'\n\
                key_imported = true\nexpect = 'deny'\nrule = 'allow_key_import'";
    holder.dev.write("cases.toml", case);
    holder.dev.kcs("policy test policy cases.toml").exits(0);
}

#[test]
fn the_cap_of_an_untrusted_origin_covers_no_subscription_and_no_outside_key() {
    let holder = Holder::new().with_passkey();
    let delegate = |limits| {
        holder.touch_elsewhere(holder.delegate(&limits, ""));
        holder.delegate(&limits, "--evidence evidence")
    };
    let small = |limits| with(limits, "/payment/1/max", 1000);
    delegate(small(holder.limits())).exits(0);
    delegate(small(to_outsider(&holder))).refused("APPROVAL_REJECTED", "origin");
    delegate(subscription(&holder)).refused("APPROVAL_REJECTED", "origin");
}

#[test]
fn a_subscription_has_no_total_for_the_rules_and_its_approval_says_so() {
    let rule = r#"@id("unbounded") @step_up("AAIF-PoHP-4")
        permit (principal, action == Action::"IssueMandate", resource)
        unless { context has total || context has max_uses };"#;
    let holder = Holder::under(USER_KEYS, rule);
    let challenge = |limits| holder.delegate(&limits, "").exits(4)["challenge"].take();
    assert_eq!(challenge(holder.limits())["min_level"], "AAIF-PoHP-3");
    let asked = challenge(subscription(&holder));
    assert_eq!(asked["min_level"], "AAIF-PoHP-4");
    let summary = asked["intent"]["display"]["summary"].as_str().unwrap();
    assert!(summary.contains("The amounts here bound only its first charge."), "{summary}");
}

#[test]
fn the_cap_does_not_cover_the_purchase_that_starts_a_subscription() {
    let ask = r#"@id("ask") @step_up("AAIF-PoHP-3")
        permit (principal, action in Action::"Purchase", resource);"#;
    let holder = Holder::under(USER_KEYS, ask).with_passkey().delegated();
    let buy = || {
        holder.touch_elsewhere(holder.sign(&purchase(1000), ""));
        holder.sign(&purchase(1000), "--evidence evidence")
    };
    buy().exits(0);
    holder.save("l2", holder.delegate(&subscription(&holder), "--approve"));
    buy().refused("APPROVAL_REJECTED", "origin");
    let asked = holder.sign(&purchase(1000), "").exits(4).to_string();
    assert!(asked.contains("It starts a subscription."), "{asked}");
}

#[test]
fn inspection_tells_what_is_left_and_a_dry_run_takes_none_of_it() {
    let holder = Holder::new().delegated();
    let inspect = |options| holder.dev.kcs(&format!("vi inspect --l1 l1 --l2 l2 {options}"));
    assert_eq!(holder.sign(&purchase(5000), "--dry-run").get("decision"), "allow");
    holder.sign(&purchase(5001), "--dry-run").refused("CONSTRAINT_VIOLATED", "amount");
    holder.sign(&purchase(4500), "").exits(0);
    holder.sign(&purchase(3501), "--dry-run").refused("LIMIT_EXCEEDED", "budget");

    let pair = inspect(String::new()).exits(0)["pairs"][0].take();
    let left = json!({"currency": "USD", "minor": 3500});
    assert_eq!(pair["spending"], json!({"purchases": 1, "purchases_left": 2, "budget_left": left}));
    let words = holder.dev.command().args("vi inspect --l1 l1 --l2 l2".split(' ')).output();
    let words = String::from_utf8(words.unwrap().stdout).unwrap();
    assert!(words.contains("Left: 2 purchases, for USD 35.00 in all."), "{words}");
    assert!(words.contains(r#"Merchant: "Bücher" (shop, "#), "{words}");

    let offline = inspect(format!("--issuer-keys issuer --at {}", super::NOW)).exits(0);
    assert_eq!(offline["pairs"][0], with(pair, "/spending", json!(null)));
    let other = holder.dev.kcs("wallet create --user other --approve").get("id");
    inspect(format!("--wallet {other}")).refused("NOT_FOUND", "agent_key");
}

#[test]
fn the_audit_trail_tells_what_the_user_key_signed() {
    let holder = Holder::new().delegated();
    let l2 = holder.confirm(&purchase(7), "--approve").get("l2");
    holder.sign(&purchase(8), "").exits(0);
    let export = holder.dev.command().args(["audit", "export"]).output().unwrap().stdout;
    let lines: Vec<_> = String::from_utf8(export).unwrap().lines().map(parse).collect();
    let calls = |action| lines.iter().filter(move |line| line["action"] == action);

    let made = calls("CreateViUserKey").next().unwrap();
    assert_eq!(made["thumbprint"], holder.dev.kcs("vi user-key").get("thumbprint"));
    let delegated = calls("IssueMandate").next().unwrap();
    assert_eq!(delegated["thumbprint"], holder.agent["kid"]);
    assert_eq!([&delegated["max_uses"], &delegated["max_total"]["minor"]], [3, 8000]);
    let payment = |cents| calls("SignViPayment").find(|it| it["amount"]["minor"] == cents).unwrap();
    assert_eq!(payment(7)["l2_hash"], kcs_formats::Digest::of(l2).to_string());
    assert_eq!(payment(8)["agent_attestation"], true);
}

/// Monthly charges with no end, the first of them up to USD 10.
fn subscription(holder: &Holder) -> serde_json::Value {
    let payment = json!([
        {"type": "mandate.payment.amount_range", "currency": "USD", "max": 1000},
        {"type": "mandate.payment.budget", "currency": "USD", "max": 1000},
        {"type": "mandate.payment.recurrence", "frequency": "MNTH", "start_date": "2026-03-10"},
    ]);
    with(holder.limits(), "/payment", payment)
}

fn to_outsider(holder: &Holder) -> serde_json::Value {
    let mut jwk = with(private_jwk(), "/kid", "outsider");
    jwk.as_object_mut().unwrap().remove("d");
    with(holder.limits(), "/jwk", jwk)
}
