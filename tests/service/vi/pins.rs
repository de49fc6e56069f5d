//! Checkout tokens of merchants whose keys the policy pins.

use kcs_formats::jose::Algorithm;
use kcs_simulator::Approver;
use serde_json::{Value, json};

use super::{Holder, USER_KEYS, purchase};
use crate::service::harness::{ALLOW_ALL, WITH_POLICY, with, with_policy};
use crate::support::dev::Dev;

const PIN: &str = r#"
[vi.pins."shop"]
keys = "shop.json"
amount = "/total"
currency = "/currency"
merchant = "/seller"
items = { rows = "/rows", id = "/sku", quantity = "/count" }
"#;

#[test]
fn a_purchase_must_be_what_the_pinned_merchant_signed() {
    let (shop, dev) = pinning("");
    let holder = Holder::start(dev, &WITH_POLICY).delegated();
    let with_token = |token| with(purchase(2500), "/checkout_jwt", token);
    for (pointer, value) in [
        ("/total", json!(2499)),
        ("/currency", json!("EUR")),
        ("/seller", json!("other")),
        ("/rows/0/sku", json!("stove")),
    ] {
        let purchase = with_token(shop.sign(&with(checkout(), pointer, value)).unwrap());
        holder.sign(&purchase, "").refused("CONSTRAINT_VIOLATED", "checkout_jwt");
        holder.confirm(&purchase, "--approve").refused("CONSTRAINT_VIOLATED", "checkout_jwt");
    }
    let unpinned = with_token(signer().sign(&checkout()).unwrap());
    holder.sign(&unpinned, "").refused("CREDENTIAL_INVALID", "signature");
    let paying_the_shop = with(unpinned, "/merchant/id", "alias");
    holder.confirm(&paying_the_shop, "--approve").refused("CREDENTIAL_INVALID", "signature");

    holder.sign(&with_token(shop.sign(&checkout()).unwrap()), "").exits(0);
    holder.confirm(&elsewhere(), "--approve").exits(0);
}

#[test]
fn a_policy_can_require_a_pin() {
    let (shop, dev) = pinning("require_pin = true\n");
    let holder = Holder::start(dev, &WITH_POLICY);
    holder.confirm(&elsewhere(), "--approve").refused("POLICY_DENIED", "require_pin");
    let signed = with(purchase(2500), "/checkout_jwt", shop.sign(&checkout()).unwrap());
    holder.confirm(&signed, "--approve").exits(0);

    // Neither a pinned merchant nor a pinned website vouches for the id that is paid.
    let to_stranger = with(signed, "/payee/id", "stranger");
    holder.confirm(&to_stranger, "--approve").refused("POLICY_DENIED", "require_pin");
    let in_disguise = with(to_stranger, "/payee/website", "shop");
    holder.confirm(&in_disguise, "--approve").refused("POLICY_DENIED", "require_pin");
}

#[test]
fn the_merchants_pin_does_not_stand_in_for_the_payees() {
    let pins = "require_pin = true\n[vi.pins.bank]\nkeys = 'bank.json'\n\
                [vi.pins.collector]\nkeys = 'shop.json'\n";
    let (shop, dev) = pinning(pins);
    dev.write("policy/bank.json", signer().jwk().to_string());
    let holder = Holder::start(dev, &WITH_POLICY).delegated();
    let signed = with(purchase(2500), "/checkout_jwt", shop.sign(&checkout()).unwrap());
    let paying = |payee| with(signed.clone(), "/payee/id", payee);
    holder.sign(&paying("bank"), "").refused("CREDENTIAL_INVALID", "signature");
    holder.confirm(&paying("bank"), "--approve").refused("CREDENTIAL_INVALID", "signature");
    holder.sign(&paying("collector"), "").exits(0);
}

#[test]
fn a_diff_marks_the_changes_that_loosen_a_pin_or_allow_user_keys() {
    let (_, dev) = pinning("");
    dev.write("plain/policy.toml", "version = 1");
    dev.write("plain/rules.cedar", ALLOW_ALL);
    let widening = |old_and_new| {
        let diff = dev.kcs(&format!("policy diff {old_and_new}")).exits(0);
        let changes = diff["changes"].as_array().unwrap();
        assert_eq!(changes.len(), 6, "{diff}");
        let marked = changes.iter().filter(|change| change["may_widen"] == true);
        marked.map(|change| change["subject"].as_str().unwrap().to_owned()).collect::<Vec<_>>()
    };
    assert_eq!(widening("plain policy"), ["vi.allow_user_keys"]);
    let loosened = widening("policy plain");
    assert_eq!(loosened.len(), 5);
    assert!(loosened.contains(&r#"checkout pin "shop"'s check of the amount"#.to_owned()));
}

#[test]
fn a_faulty_pin_is_refused_with_its_line() {
    let (_, dev) = pinning("");
    for (from, to, cause) in [
        ("\"/total\"", "\"total\"", "policy.toml:5: a claim's place must be a JSON pointer"),
        ("/sku", "/s~ku", "JSON pointer"),
        ("shop.json", "none.json", "is not a .json file in the bundle"),
        ("\"shop\"", "\"\"", "must not be empty"),
        ("amount", "price", "price"),
    ] {
        dev.write("policy/policy.toml", format!("version = 1\n{}", PIN.replace(from, to)));
        let error = dev.kcs("policy check policy").exits(3);
        assert!(error["error"]["message"].as_str().unwrap().contains(cause), "{error}");
    }
}

/// The shop's key, and a folder whose bundle pins it.
fn pinning(settings: &str) -> (Approver, Dev) {
    let (shop, dev) = (signer(), with_policy(&format!("{USER_KEYS}{settings}{PIN}"), ALLOW_ALL));
    dev.write("policy/shop.json", shop.jwk().to_string());
    (shop, dev)
}

/// An approver signs any claims, so it serves as a merchant too.
fn signer() -> Approver {
    Approver::generate("https://shop.example", Algorithm::Es256).unwrap()
}

fn checkout() -> Value {
    json!({"total": 2500, "currency": "usd", "seller": "shop", "rows": [{"sku": "tent", "count": 1}]})
}

fn elsewhere() -> Value {
    with(with(purchase(1), "/merchant/id", "other"), "/payee/id", "other")
}
