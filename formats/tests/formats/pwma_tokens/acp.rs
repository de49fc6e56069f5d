//! Annex E.2.3, rule by rule.

use kcs_formats::pwma::{Action, checkout_action};
use kcs_formats::{Code, Refusal};

use super::*;
use crate::vectors;

#[test]
fn the_published_checkout_and_allowance_map_to_the_published_action() {
    let Some(folder) = vectors::folder("pwma/test_vectors") else { return };
    let vector = vectors::json(&folder.join("pwma_acp_action_hash_vector_01.json"));
    let sources = &vector["source_objects"];
    let allowance = &sources["delegated_payment_allowance_minimal"];
    let action = map(&sources["checkout_session_minimal"], Some(allowance)).unwrap();
    assert_eq!(action, vector["action_instance"]);
    assert_eq!(parse_action(&action).unwrap().hash().to_string(), vector["action_hash"]);
}

#[test]
fn items_are_sorted_and_only_what_the_annex_names_is_kept() {
    let expected = json!({"version": "0.2", "type": "acp.checkout.complete", "acp": {
        "checkout_session_id": "session-1",
        "payment_provider": "psp",
        "currency": "usd",
        "total_amount_minor": 1250,
        "line_items": [
            {"item_id": "a", "quantity": 2},
            {"item_id": "a", "quantity": 10},
            {"item_id": "b", "quantity": 1},
        ],
    }});
    assert_eq!(map(&session(), None).unwrap(), expected);
}

#[test]
fn the_merchant_is_the_allowances_or_else_the_providers() {
    let session = with(session(), "/payment_provider/merchant_id", json!("maps"));
    assert_eq!(map(&session, None).unwrap()["acp"]["merchant_id"], "maps");
    assert_eq!(map(&session, Some(&allowance())).unwrap()["acp"]["merchant_id"], "books");
}

#[test]
fn the_address_hash_covers_the_seven_members_and_no_other() {
    let hash = |address| {
        let action = map(&with(session(), "/fulfillment_address", address), None).unwrap();
        action["acp"]["fulfillment"]["address_hash"].clone()
    };
    let plain = hash(json!({"city": "Lund", "country": "SE"}));
    assert_eq!(
        hash(json!({"city": "Lund", "country": "SE", "line_two": null, "phone": "1"})),
        plain
    );
    assert_ne!(hash(json!({"city": "Lund", "country": "SE", "line_two": ""})), plain);
}

#[test]
fn a_checkout_that_does_not_map_is_refused_by_its_member() {
    let total = json!({"type": "total", "amount": 1});
    for (pointer, value, named) in [
        ("/totals", json!([]), "checkout_session.totals"),
        ("/totals", json!([total, total]), "checkout_session.totals"),
        ("/totals", json!([{"type": "total", "amount": 1.5}]), "totals[0].amount"),
        ("/line_items", json!([]), "checkout_session.line_items"),
        ("/payment_provider", json!({}), "payment_provider.provider"),
        ("/id", json!(7), "checkout_session.id"),
    ] {
        let message =
            refused(map(&with(session(), pointer, value), None), Code::Malformed, "field");
        assert!(message.contains(named), "{message}");
    }
}

#[test]
fn an_allowance_for_another_checkout_is_refused() {
    let read = |allowance| Action::parse(&bytes(&map(&session(), Some(&allowance)).unwrap()));
    read(allowance()).unwrap();
    for (pointer, value) in [
        ("/checkout_session_id", json!("other")),
        ("/currency", json!("eur")),
        ("/max_amount", json!(1249)),
    ] {
        refused(read(with(allowance(), pointer, value)), Code::ConstraintViolated, "allowance");
    }
}

fn map(session: &Value, allowance: Option<&Value>) -> Result<Value, Refusal> {
    let action = checkout_action(&bytes(session), allowance.map(bytes).as_deref())?;
    Ok(serde_json::from_slice(&action).unwrap())
}

fn session() -> Value {
    let line = |id, quantity| json!({"tax_rate": 0.25, "item": {"id": id, "quantity": quantity}});
    json!({
        "id": "session-1",
        "currency": "USD",
        "payment_provider": {"provider": "psp"},
        "line_items": [line("b", 1), line("a", 10), line("a", 2)],
        "totals": [{"type": "tax", "amount": 250}, {"type": "total", "amount": 1250}],
        "fulfillment_address": null,
    })
}

fn allowance() -> Value {
    json!({
        "reason": "one_time",
        "max_amount": 1250,
        "currency": "USD",
        "checkout_session_id": "session-1",
        "merchant_id": "books",
        "expires_at": "2026-02-24T00:30:00Z",
    })
}
