//! Purchases against the checkout token of a merchant whose key is pinned.

use kcs_formats::Code::{ConstraintViolated, CredentialInvalid, Expired, Malformed};
use kcs_formats::Refusal;
use kcs_formats::vi::{CheckoutPin, ItemPointers};
use serde_json::{Value, json};

use crate::vi_fixture::*;

#[test]
fn a_token_that_agrees_passes_however_its_rows_are_split() {
    let rows = json!([{"item": {"sku": "tent"}, "count": 2}]);
    assert_eq!(check(None, "/claims/rows", rows), Ok(()));
}

#[test]
fn each_pinned_fact_must_agree() {
    for (path, value) in [
        ("/claims/total/minor", json!(2501)),
        ("/claims/total/currency", json!("eur")),
        ("/claims/shop", json!("m-beta")),
        ("/claims/rows/0/count", json!(2)),
        ("/claims/rows/1/item/sku", json!("stove")),
    ] {
        assert_refused(check(None, path, value), ConstraintViolated, "checkout_jwt");
    }
    assert_refused(check(None, "/claims/total", json!({})), Malformed, "field");
}

#[test]
fn the_token_is_the_merchants_and_in_date() {
    let other = Some(Key::new());
    assert_refused(check(other, "/claims/jti", json!("1")), CredentialInvalid, "signature");
    assert_refused(check(None, "/header/kid", json!("other")), CredentialInvalid, "checkout_jwt");
    assert_refused(check(None, "/claims/exp", json!(NOW.0)), Expired, "exp");
}

/// Checks a token with one change, signed by the merchant unless there is an `impostor`.
fn check(impostor: Option<Key>, path: &str, value: Value) -> Result<(), Refusal> {
    let merchant = Key::new();
    let pin = CheckoutPin {
        keys: key_set(&merchant.public().to_json()),
        amount: Some("/total/minor".into()),
        currency: Some("/total/currency".into()),
        merchant: Some("/shop".into()),
        items: Some(ItemPointers {
            rows: "/rows".into(),
            id: "/item/sku".into(),
            quantity: "/count".into(),
        }),
    };
    let row = json!({"item": {"sku": "tent"}, "count": 1});
    let mut token = json!({
        "header": {"alg": "ES256"},
        "claims": {"total": {"minor": 2500, "currency": "usd"}, "shop": "m-alpha", "rows": [row, row]},
    });
    set(&mut token, path, value);
    let token = impostor.unwrap_or(merchant).jwt(&token["header"], &token["claims"]);
    let fixture = Fixture::april().buying(&[("tent", 1), ("tent", 1)]);
    pin.check(&fixture.with("/purchase/checkout_jwt", token).purchase()?, NOW)
}
