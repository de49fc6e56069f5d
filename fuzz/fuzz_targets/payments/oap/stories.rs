//! Stories in which every call succeeds.

use kcs_fuzz::seeds::from_json;
use serde_json::{Value, json};

use super::{AGENT, DIDS, OPERATOR, PRINCIPAL, PROVIDER, RAIL, SIGNATURES, START, World, each};

const MANDATE: &str = "urn:oap:mandate:1";
const SUBSCRIPTION: &str = "urn:oap:subscription:1";

pub fn seeds() -> Vec<Vec<u8>> {
    from_json(stories().into_iter().flat_map(beginnings))
}

/// The story up to each of its calls, with that call's document written out for the fuzzer.
fn beginnings(story: Vec<Value>) -> Vec<Value> {
    let mut world = World::default();
    let beginning = |(index, call): (usize, &Value)| {
        let mut last = call.clone();
        if call.get("with").is_none() {
            last["with"] = world.last_answer.clone();
            for member in SIGNATURES {
                let entries = last["with"].get_mut(member).map(each).unwrap_or_default();
                entries.iter_mut().for_each(|entry| entry["value"] = "?".into());
            }
        }
        world.call(call).unwrap_or_else(|| panic!("a story fails at {call}"));
        story[..index].iter().cloned().chain([last]).collect()
    };
    story.iter().enumerate().map(beginning).collect()
}

fn stories() -> [Vec<Value>; 5] {
    let call = |name: &str, document: &Value| json!({"do": name, "with": document, "wait": 0});
    let next = |name: &str| json!({"do": name, "wait": 0});
    let by = |who: usize| json!([{"by": DIDS[who], "alg": "EdDSA", "value": "?"}]);
    let limit = |amount| json!({"amount": amount, "currency": "EUR"});
    let euros = |value| json!({"value": value, "currency": "EUR"});

    let mandate = json!({
        "mandate_id": MANDATE, "version": "1.0", "principal_did": DIDS[PRINCIPAL],
        "agent_did": DIDS[AGENT], "wallet_did": DIDS[OPERATOR], "signatures": by(PRINCIPAL),
        "constraints": {
            "max_single_payment": limit("1000"), "max_daily_spend": limit("2000"),
            "max_monthly_spend": limit("3000"), "require_confirmation_above": limit("200"),
            "allowed_instruments": ["sepa-ct"], "allowed_jurisdictions": ["DE"],
            "blocked_categories": ["gambling"], "blocked_counterparty_dids": ["did:web:a.example"],
        },
        "validity": {"not_before": START.to_string(), "not_after": "2027-05-06T00:00:00Z"},
    });
    let request = json!({
        "mandate_id": MANDATE, "agent_did": DIDS[AGENT], "intent_ref": "urn:oap:intent:1",
        "offer_ref": "urn:oap:offer:1", "amount": euros("29.00"), "instrument_id": "sepa-ct",
        "counterparty_did": DIDS[PROVIDER], "commerce_primitive": {"preset": "retail_purchase"},
        "idempotency_key": "1",
    });
    let report = json!({
        "session_id": "last", "status": "settled", "settlement_reference": "1",
        "settled_amount": euros("29.00"), "settlement_timestamp": START.to_string(),
        "finality": "irrevocable_on_confirmation", "signature": by(RAIL)[0],
    });
    let agreement = json!({
        "subscription_id": SUBSCRIPTION, "principal_did": DIDS[PRINCIPAL], "agent_did": DIDS[AGENT],
        "provider_did": DIDS[PROVIDER], "mandate_id": MANDATE, "billing_amount": euros("29.00"),
        "commerce_primitive": {"preset": "subscription"}, "billing_instrument_id": "sepa-ct",
        "billing_interval": "monthly", "billing_anchor_day": 31, "trial_end": null,
        "started_at": START.to_string(), "next_billing_at": "2026-05-31T00:00:00Z",
        "price_change_consent_threshold": euros("5.00"),
    });
    let notice = json!({
        "notice_id": "urn:oap:notice:1", "subscription_id": SUBSCRIPTION, "reason": "Costs",
        "current_amount": euros("29.00"), "new_amount": euros("39.00"),
        "effective_from": "2026-07-01T00:00:00Z", "signature": by(PROVIDER)[0],
    });
    let draft = json!({
        "mandate_id": "urn:oap:mandate:2", "parent_mandate_id": MANDATE, "agent_did": DIDS[RAIL],
        "constraints": {"max_daily_spend": limit("1500")},
    });

    let [mut bill, mut auction, mut large] = [(); 3].map(|()| request.clone());
    bill["commerce_primitive"]["preset"] = "subscription".into();
    bill["offer_ref"] = SUBSCRIPTION.into();
    auction.as_object_mut().unwrap().shift_remove("amount");
    auction["parametric_amount"] =
        json!({"max_amount": euros("50.00"), "strategy": "bid_up_to_max"});
    auction["session_type"] = "parametric_long_validity".into();
    auction["expires_at"] = "2026-05-07T00:00:00Z".into();
    (large["amount"], large["signatures"]) = (euros("1000.00"), by(PRINCIPAL));
    let mut guarded = mandate.clone();
    guarded["cooling_off_class"] = "irreversible_financial".into();
    guarded["multi_sig"] = json!({
        "scheme": "FROST", "threshold": 2, "total_signatories": 2,
        "signatory_dids": [DIDS[RAIL], DIDS[PROVIDER]], "threshold_applies_above": limit("100"),
    });

    let register = call("register", &mandate);
    let pay = [call("authorize", &request), next("execute"), next("accept")];
    let settle = [call("settle", &report), next("countersign"), json!({"do": "report", "from": 0})];
    let [consent, cancel] = ["consent", "cancel"].map(|name| call(name, &SUBSCRIPTION.into()));
    let subscribe =
        [call("subscribe", &agreement), call("authorize", &bill), call("notify", &notice)];
    let bid = json!({"do": "execute", "bid": "29.00", "nonce": ""});
    [
        [&[register.clone()][..], &pay, &settle].concat(),
        [&[register.clone()][..], &subscribe, &[consent, cancel]].concat(),
        vec![register.clone(), call("authorize", &auction), bid, next("accept")],
        vec![register, call("delegate", &draft), call("revoke", &MANDATE.into())],
        vec![call("register", &guarded), call("authorize", &large), next("withdraw")],
    ]
}
