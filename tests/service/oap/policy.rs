//! What a policy adds to a mandate.

use kcs_formats::oap::Hash;

use super::*;
use crate::service::harness::uses;
use crate::service::vi;
use crate::support::documents::intent;

#[test]
fn one_daily_limit_holds_across_pwma_verifiable_intent_and_oap() {
    let rule = r#"@id("daily") forbid (principal, action in Action::"Purchase", resource)
        when { context.spent.day + context.amount.minor > 6000 };"#;
    let holder = vi::Holder::under(vi::USER_KEYS, rule).delegated();
    holder.sign(&vi::purchase(2000), "").exits(0);
    holder.dev.write("purchase-1", vi::purchase(1).to_string());
    let payer = Payer::on(holder.dev);
    let dev = &payer.dev;
    let mut intent = intent(&dev.kcs("agent create").get("thumbprint"), uses(9));
    intent["issuedAt"] = json!(payer.time(0));
    dev.write("intent", intent.to_string());
    dev.write("pwma", dev.kcs("mandate issue --intent intent --approve").get("token"));
    dev.buy("pwma", 2000).exits(0);

    let dollars =
        |object: Value| serde_json::from_str(&object.to_string().replace("EUR", "USD")).unwrap();
    payer.register(&dollars(payer.mandate())).exits(0);
    let pay = |key, amount| payer.authorize(&dollars(payer.request(key, amount)));
    pay("a", "20.00000001").refused("POLICY_DENIED", "daily");
    let session = pay("a", "20").exits(0);
    let one_cent_each = || {
        [
            pay("b", "0.01"),
            dev.buy("pwma", 1),
            dev.kcs("vi sign --l1 l1 --l2 l2 --purchase purchase-1"),
        ]
    };
    one_cent_each().into_iter().for_each(|ran| drop(ran.refused("POLICY_DENIED", "daily")));

    dev.write("failure", dollars(payer.report(&session, "failed", "0")).to_string());
    payer.oap("settle --report", &dev.kcs("sim oap sign rail failure").exits(0)).exits(0);
    one_cent_each().into_iter().for_each(|ran| drop(ran.exits(0)));
}

#[test]
fn a_payment_is_one_purchase_and_any_currency_can_be_limited() {
    let rules = r#"@id("ask") @step_up("AAIF-PoHP-3")
        permit (principal, action in Action::"Purchase", resource)
        when { context.protocol == "oap" && context.amount.minor >= 100000000 };
        @id("daily") forbid (principal, action in Action::"Purchase", resource)
        unless { context.amount.currency like "USDC" && context.spent.day + context.amount.minor <= 150000000 };
        @id("short") forbid (principal, action == Action::"IssueMandate", resource)
        when { context.lifetime_seconds > 90 * 86400 };"#;
    let payer = Payer::under("", "", rules);
    let usdc =
        |object: Value| serde_json::from_str(&object.to_string().replace("EUR", "USDC")).unwrap();
    let long = with(payer.mandate(), "/validity/not_after", payer.time(91 * DAY));
    payer.register(&long).refused("POLICY_DENIED", "short");
    payer.register(&usdc(payer.mandate())).exits(0);

    let request = usdc(payer.request("a", "1"));
    payer.authorize(&request).exits(4);
    payer.oap("authorize --approve --request", &request).exits(0);
    let [.., confirmation] = payer.settled(&request);
    payer.oap("countersign --confirmation", &confirmation).exits(0);
    payer.authorize(&usdc(payer.request("b", "0.50000001"))).refused("POLICY_DENIED", "daily");
    payer.authorize(&usdc(payer.request("b", "0.5"))).exits(0);
}

#[test]
fn the_merchant_table_and_the_instruments_come_from_the_policy() {
    let oap = "[[instruments]]\ninstrument_id = \"sepa-ct\"\nrail = \"sepa_credit_transfer\"\n\
               currency = \"EUR\"\nmin_amount = \"0.01\"\nmax_amount = \"100\"\n\
               settlement_finality = \"irrevocable_d1\"\n";
    let table = "[merchants]\n\"did:web:hotel.example\" = { category = \"hotels\", jurisdiction = \"DE\" }\n\
                 \"did:web:casino.example\" = { category = \"gambling\", jurisdiction = \"MT\" }\n";
    let payer = Payer::under(oap, table, "");
    assert!(payer.dids.get("principal_did").is_none());
    let draft = payer.oap("register --custodial --approve --mandate", &payer.mandate());
    draft.refused("POLICY_DENIED", "custodial_principal");
    let mandate = with(payer.mandate(), "/constraints/allowed_jurisdictions", json!(["EU"]));
    payer.register(&with(mandate, "/constraints/blocked_categories", json!(["gambling"]))).exits(0);

    let to =
        |payee: &str| payer.authorize(&with(payer.request("a", "1"), "/counterparty_did", payee));
    refused(to("did:web:unlisted.example"), "jurisdiction_blocked");
    to("did:web:casino.example").refused("CONSTRAINT_VIOLATED", "blocked_categories");
    to(HOTEL).exits(0);
    refused(payer.pay("b", "101"), "instrument_unavailable");
    assert_eq!(payer.dev.kcs("oap wallet").exits(0)["instruments"][0]["max_amount"], "100.00");
}

#[test]
fn at_another_operator_the_agent_demands_the_hash_and_freezes_on_a_wrong_confirmation() {
    let bank = "did:web:bank.example";
    let oap =
        format!("require_request_hash = true\n[keys]\n{bank:?} = \"{}\"", party("bank").did());
    let payer = Payer::under(&oap, "", "");
    let mandate = with(payer.mandate(), "/wallet_did", bank);
    payer.register(&mandate).exits(0);
    let request = payer.request("a", "189");
    payer.authorize(&request).refused("CONSTRAINT_VIOLATED", "wallet_did");

    let session = json!({
        "session_id": "urn:oap:session:1",
        "status": "authorized",
        "mandate_id": MANDATE,
        "expires_at": payer.time(900),
    });
    let by_bank = |object: &Value, entry: &str| with(signed("bank", object), entry, bank);
    let execute = |session: &Value, request: &Value| {
        payer.execute(&by_bank(session, "/signature/by"), request, "")
    };
    execute(&session, &request).refused("CREDENTIAL_INVALID", "request_hash");
    let session = with(session, "/request_hash", Hash::of(&request).unwrap().to_string());
    execute(&session, &payer.request("a", "1")).refused("CREDENTIAL_INVALID", "request_hash");
    assert_eq!(execute(&session, &request).exits(0), execute(&session, &request).exits(0));

    let mut confirmation = payer.report(&session, "settled", "500");
    confirmation["confirmation_id"] = json!("urn:oap:settlement:1");
    confirmation["instrument_id"] = json!("sepa-ct");
    let wrong =
        payer.oap("countersign --confirmation", &by_bank(&confirmation, "/signatures/0/by"));
    assert!(wrong.refused("CONSTRAINT_VIOLATED", "confirmation_mismatch").contains("EUR 500.00"));
    execute(&session, &request).refused("FROZEN", "mandate_frozen");
    payer.register(&mandate).exits(0);
    execute(&session, &request).exits(0);
}

#[test]
fn a_mandate_is_counted_in_one_wallet_only_and_an_erasure_does_not_reset_it() {
    let payer = Payer::under("outside_agents = true", "", "");
    let other = payer.dev.kcs("wallet create --user bob --approve").get("id");
    let outside = with(payer.mandate(), "/agent_did", party("agent").did().as_str());
    for mandate in [with(payer.mandate(), "/mandate_id", "urn:oap:mandate:2"), outside.clone()] {
        payer.register(&mandate).exits(0);
        let line = format!("register --approve --wallet {other} --mandate");
        payer.oap(&line, &signed("alice", &mandate)).refused("ALREADY_EXISTS", "oap_pairing");
    }
    payer.dev.kcs("wallet erase --approve").exits(0);
    payer.dev.kcs("wallet create --user dev --approve").exits(0);
    refused(payer.register(&outside), "mandate_revoked");
    assert_ne!(payer.dev.kcs("oap did").get("agent_did"), payer.dids["agent_did"]);
}

#[test]
fn a_signer_is_told_what_the_file_changes_and_a_bad_one_is_refused() {
    let dev = Dev::start(&[]);
    dev.kcs("policy show --out old").exits(0);
    dev.kcs("policy show --out new").exits(0);
    let rail = party("rail").did();
    let rails = format!("[[rails]]\nkey = \"{rail}\"\ninstruments = [\"card\"]\n");
    dev.write("new/oap/dev.toml", format!("version = 1\nrequire_request_hash = true\n{rails}"));
    let changes = dev.kcs("policy diff old new").exits(0)["changes"].take();
    let widening: Vec<_> =
        changes.as_array().unwrap().iter().filter(|it| it["may_widen"] == true).collect();
    let expected = format!("OAP rail {rail} as able to release reservations on \"card\"");
    assert_eq!((changes.as_array().unwrap().len(), widening.len()), (4, 1), "{changes}");
    assert_eq!(widening[0]["subject"], expected);

    for (name, text, cause) in [
        ("dev", "version = 2".to_owned(), "version must be 1"),
        (
            "dev",
            "version = 1\nrails = [{ key = \"did:web:a\" }]".to_owned(),
            "dev.toml:2: a key must be",
        ),
        ("dev", format!("version = 1\n[keys]\n\"{rail}\" = \"{rail}\""), "holds its own key"),
        ("dev", "version = 1\nrequire_hash = true".to_owned(), "unknown field"),
        ("dav", "version = 1".to_owned(), "no tenant \"dav\""),
    ] {
        dev.write(&format!("new/oap/{name}.toml"), text);
        let message = dev.kcs("policy check new").refused("MALFORMED", "policy");
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn rules_on_mandates_and_merchants_hold_for_tools_and_subscriptions() {
    let rules = r#"@id("no_gambling") forbid (principal, action in Action::"Purchase", resource)
        when { context has merchant.mcc && context.merchant.mcc == "7995" };
        @id("brief") forbid (principal, action == Action::"IssueMandate", resource)
        when { context.delegation_depth == 1 && context.lifetime_seconds > 3600 };
        @id("tool") @step_up("AAIF-PoHP-3") permit (principal, action == Action::"IssueMandate", resource)
        when { context.key_imported };
        @id("ask") @step_up("AAIF-PoHP-2") permit (principal, action in Action::"Purchase", resource)
        when { context.amount.minor >= 2900 };"#;
    let casino = "did:web:casino.example";
    let payer =
        Payer::under("", &format!("[merchants]\n{casino:?} = {{ mcc = \"7995\" }}\n"), rules);
    payer.register(&with(payer.mandate(), "/wallet_did", party("bank").did().as_str())).exits(0);
    let draft = |payees: &[&str], seconds| {
        json!({
            "mandate_id": "urn:oap:mandate:tool",
            "parent_mandate_id": MANDATE,
            "agent_did": party("tool").did(),
            "constraints": {"max_daily_spend": limit("10"), "allowed_counterparty_dids": payees},
            "validity": {"not_after": payer.time(seconds)},
        })
    };
    payer
        .oap("delegate --draft", &draft(&[HOTEL, casino], 3600))
        .refused("POLICY_DENIED", "no_gambling");
    payer.oap("delegate --draft", &draft(&[HOTEL], 7200)).refused("POLICY_DENIED", "brief");
    payer.oap("delegate --draft", &draft(&[HOTEL], 3600)).exits(4);
    payer.oap("delegate --approve --draft", &draft(&[HOTEL], 3600)).exits(0);

    let line = "subscription sign --agreement";
    payer
        .oap(line, &with(payer.agreement(), "/provider_did", casino))
        .refused("POLICY_DENIED", "no_gambling");
    payer.oap(line, &payer.agreement()).exits(4);
    payer.oap(line, &with(payer.agreement(), "/billing_amount", euros("28.99"))).exits(0);
}

#[test]
fn step_ups_that_no_one_rule_covers_are_refused() {
    let rules = r#"@id("high") @step_up("AAIF-PoHP-4") permit (principal, action in Action::"Purchase", resource);
        @id("two") @step_up("AAIF-PoHP-2") @approvers("2")
        permit (principal, action == Action::"ChangeOapSubscription", resource);"#;
    let payer = Payer::under("", "", rules).registered();
    payer
        .oap("subscription sign --agreement", &payer.agreement())
        .refused("POLICY_DENIED", "step_up");
}

#[test]
fn a_tenant_without_the_file_pays_nothing_and_can_still_revoke() {
    let payer = Payer::new();
    let dev = &payer.dev;
    dev.kcs("policy show --out next").exits(0);
    std::fs::remove_file(dev.path("next/oap/dev.toml")).unwrap();
    let charter = std::fs::read_to_string(dev.path("next/operators.toml")).unwrap();
    dev.write("next/operators.toml", charter.replace("revision = 1", "revision = 2"));
    dev.kcs("policy sign next --key state/operator.key --out order").exits(0);
    dev.kcs("policy apply order").exits(0);

    assert!(dev.kcs("oap did").refused("POLICY_DENIED", "oap").contains("oap/dev.toml"));
    payer.pay("a", "1").refused("POLICY_DENIED", "oap");
    dev.kcs(&format!("oap revoke {MANDATE}")).exits(0);
}
