//! Agreements, billing periods and price changes.

use kcs_formats::oap::Step;
use kcs_formats::{Refusal, UnixTime};
use serde_json::{Value, json};

use super::world::*;

const ID: &str = "urn:oap:subscription:1";

pub(super) fn agreement(world: &World) -> Value {
    json!({
        "subscription_id": ID,
        "principal_did": world.principal.did(),
        "agent_did": world.agent.did(),
        "provider_did": Person::named("provider").did(),
        "mandate_id": MANDATE,
        "commerce_primitive": {"preset": "subscription"},
        "billing_amount": euros("29.00"),
        "billing_instrument_id": "sepa-ct",
        "billing_interval": "monthly",
        "billing_anchor_day": 31,
        "trial_end": null,
        "started_at": START.to_string(),
        "next_billing_at": "2026-05-31T00:00:00Z",
        "price_change_consent_threshold": euros("5.00"),
    })
}

#[test]
fn the_agent_signs_only_an_agreement_within_its_mandate() {
    let mut world = World::new(&[("/constraints/require_confirmation_above", limit("29"))]);
    let (terms, provider) = (agreement(&world), Person::named("provider"));
    let mut subscribe = |terms: Value| world.answer(Step::subscribe(&bytes(&terms)));
    for (pointer, value, rule) in [
        ("/billing_amount/value", "500.01", "mandate_limit_exceeded_single"),
        ("/billing_amount/value", "29", "field"),
        ("/principal_did", HOTEL, "agent_did"),
        ("/price_change_consent_threshold/currency", "USD", "currency"),
        ("/cancelled_at", "2026-05-06T00:00:00Z", "field"),
        ("/note", "anything", "unknown_member"),
    ] {
        refused(subscribe(with(&terms, pointer, value)), rule);
    }
    let signed = provider.sign("signatures", terms.clone());
    refused(subscribe(with(&signed, "/billing_interval", "daily")), "signature");
    let agreed = subscribe(signed).unwrap();
    refused(subscribe(with(&terms, "/billing_interval", "daily")), "subscription_id");
    assert!(provider.has_signed("signatures", &agreed));
    assert!(world.agent.has_signed("signatures", &agreed) && world.asked_owner);
}

#[test]
fn each_period_is_paid_once_and_a_short_month_ends_on_its_last_day() {
    let mut world = subscribed(&[]);
    bill(&mut world, "29").unwrap();
    for due in ["2026-05-31T00:00:00Z", "2026-06-30T00:00:00Z", "2026-07-31T00:00:00Z"] {
        world.now = UnixTime::from_rfc3339(due).unwrap().minus(1);
        refused(bill(&mut world, "29"), "billing_interval");
        world.wait(1);
        bill(&mut world, "29").unwrap();
    }
}

#[test]
fn other_intervals_and_a_trial_set_when_a_payment_is_due() {
    for (interval, days) in [("daily", 1), ("weekly", 7), ("quarterly", 92), ("annual", 365)] {
        let first = "2026-05-31T00:00:00Z";
        let edits = [("/billing_interval", json!(interval)), ("/trial_end", json!(first))];
        let mut world = subscribed(&edits);
        refused(bill(&mut world, "29"), "billing_interval");
        world.now = UnixTime::from_rfc3339(first).unwrap();
        bill(&mut world, "29").unwrap();
        world.wait(days * DAY - 1);
        refused(bill(&mut world, "29"), "billing_interval");
        world.wait(1);
        bill(&mut world, "29").unwrap();
    }
}

#[test]
fn a_bill_is_the_agreed_one_and_may_be_retried_if_it_fails() {
    let mut world = subscribed(&[]);
    refused(bill(&mut world, "29.01"), "billing_amount");
    let request = request(&mut world, "29");
    refused(world.authorize(&with(&request, "/instrument_id", "card")), "subscription");
    refused(world.authorize(&with(&request, "/offer_ref", "other")), "offer_ref");
    let session = world.executing(&request);
    world.settle(&world.rail.sign("signature", report(&session, "failed", "0"))).unwrap();
    bill(&mut world, "29").unwrap();
    assert_eq!(world.answer(Ok(Step::cancel(ID.into()))).unwrap()["status"], "cancelled");
    world.wait(40 * DAY);
    refused(bill(&mut world, "29"), "subscription_cancelled");
}

#[test]
fn a_notice_needs_the_providers_signature_the_right_price_and_thirty_days() {
    let mut world = subscribed(&[]);
    let forged = world.bank.sign("signature", notice(&world, "29", "30", 30 * DAY));
    refused(world.run(Step::notify(&bytes(&forged))), "signature");
    refused(notify(&mut world, "28", "30", 30 * DAY), "current_amount");
    refused(notify(&mut world, "29", "30", 30 * DAY - 1), "effective_from");
    assert_eq!(notify(&mut world, "29", "20", 0).unwrap()["billing_amount"], euros("20.00"));
    refused(world.run(Ok(Step::consent(ID.into()))), "price_change");
}

#[test]
fn small_rises_add_up_to_one_that_needs_the_owner() {
    let mut world = subscribed(&[]);
    assert_eq!(notify(&mut world, "29", "33.99", 30 * DAY).unwrap()["status"], "active");
    bill(&mut world, "29").unwrap();
    world.wait(30 * DAY);
    bill(&mut world, "33.99").unwrap();
    let waiting = notify(&mut world, "33.99", "34", 30 * DAY).unwrap();
    assert_eq!(waiting["status"], "pending_principal_confirmation");
    world.wait(14 * DAY - 1);
    assert_eq!(world.answer(Ok(Step::consent(ID.into()))).unwrap()["status"], "active");
    assert!(world.asked_owner);
    world.wait(17 * DAY);
    bill(&mut world, "34").unwrap();
    assert_eq!(notify(&mut world, "34", "38.99", 30 * DAY).unwrap()["status"], "active");
}

#[test]
fn fourteen_days_of_silence_cancel_it_whatever_notices_follow() {
    let mut world = subscribed(&[]);
    notify(&mut world, "29", "40", 30 * DAY).unwrap();
    world.wait(13 * DAY);
    notify(&mut world, "29", "41", 30 * DAY).unwrap();
    world.wait(DAY);
    refused(world.run(Ok(Step::consent(ID.into()))), "subscription_cancelled");
    refused(bill(&mut world, "29"), "subscription_cancelled");
}

#[test]
fn subscriptions_together_fit_the_monthly_limit_whatever_is_cancelled_or_delegated() {
    const RULE: &str = "mandate_limit_exceeded_monthly";
    let mut world = subscribed(&[("/billing_interval", json!("daily"))]);
    let second = with(&agreement(&world), "/subscription_id", "urn:oap:subscription:2");
    let daily = with(&second, "/billing_interval", "daily");
    let subscribe = |world: &mut World, terms: &Value| world.run(Step::subscribe(&bytes(terms)));
    assert!(refused(subscribe(&mut world, &daily), RULE).contains("EUR 2108.00"));
    let unbounded = with(&second, "/price_change_consent_threshold", euros("1000000.00"));
    refused(subscribe(&mut world, &unbounded), RULE);

    let child = "urn:oap:mandate:own";
    let draft =
        json!({"mandate_id": child, "parent_mandate_id": MANDATE, "agent_did": world.agent.did()});
    world.run(Step::delegate(&bytes(&draft))).unwrap();
    refused(subscribe(&mut world, &with(&daily, "/mandate_id", child)), RULE);
    world.run(Ok(Step::cancel(ID.into()))).unwrap();
    refused(subscribe(&mut world, &daily), RULE);
    world.wait(31 * DAY);
    subscribe(&mut world, &daily).unwrap();
}

#[test]
fn the_owner_is_asked_if_unasked_rises_could_reach_the_confirmation_threshold() {
    for (from, asks) in [("34", true), ("34.01", false)] {
        let mut world = World::new(&[("/constraints/require_confirmation_above", limit(from))]);
        world.run(Step::subscribe(&bytes(&agreement(&world)))).unwrap();
        assert_eq!(world.asked_owner, asks);
    }
}

#[test]
fn with_no_threshold_even_a_rise_after_a_cut_needs_the_owner() {
    let mut world = World::new(&[]);
    let terms = without(agreement(&world), "price_change_consent_threshold");
    world.run(Step::subscribe(&bytes(&terms))).unwrap();
    notify(&mut world, "29", "10", 0).unwrap();
    let risen = notify(&mut world, "10", "28", 30 * DAY).unwrap();
    assert_eq!(risen["status"], "pending_principal_confirmation");
}

#[test]
fn consent_to_a_later_price_does_not_cover_an_earlier_rise() {
    let mut world = subscribed(&[]);
    notify(&mut world, "29", "100", 700 * DAY).unwrap();
    world.run(Ok(Step::consent(ID.into()))).unwrap();
    let sooner = notify(&mut world, "29", "99.99", 30 * DAY).unwrap();
    assert_eq!(sooner["status"], "pending_principal_confirmation");
}

fn subscribed(edits: &[(&str, Value)]) -> World {
    let mut world = World::new(&[]);
    world.run(Step::subscribe(&bytes(&edited(agreement(&world), edits)))).unwrap();
    world
}

fn request(world: &mut World, amount: &str) -> Value {
    let terms = [
        ("/intent_ref", json!("urn:oap:intent:subscribe")),
        ("/offer_ref", json!(ID)),
        ("/counterparty_did", json!(Person::named("provider").did())),
        ("/commerce_primitive/preset", json!("subscription")),
    ];
    edited(world.request(amount), &terms)
}

fn bill(world: &mut World, amount: &str) -> Result<Value, Refusal> {
    let request = request(world, amount);
    world.authorize(&request).map(|_| world.executing(&request))
}

fn notice(world: &World, from: &str, to: &str, wait: u64) -> Value {
    json!({
        "notice_id": "urn:oap:notice:1",
        "subscription_id": ID,
        "current_amount": euros(from),
        "new_amount": euros(to),
        "effective_from": world.now.plus(wait).to_string(),
        "reason": "Costs",
    })
}

fn notify(world: &mut World, from: &str, to: &str, wait: u64) -> Result<Value, Refusal> {
    let signed = Person::named("provider").sign("signature", notice(world, from, to, wait));
    world.answer(Step::notify(&bytes(&signed)))
}
