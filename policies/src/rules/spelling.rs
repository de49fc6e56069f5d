//! Two slips that are well typed, and so pass Cedar's validator, yet switch a condition off:
//! `has` with a misspelt attribute, and a currency in the lower case that PWMA writes.
//!
//! Both are found in the JSON forms that Cedar gives to schemas and policies.

use std::collections::BTreeSet;
use std::{iter, slice};

use kcs_formats::Currency;
use kcs_formats::text::quoted;
use serde_json::Value;

/// The names of the attributes of every record in `schema`.
pub(super) fn attributes(schema: &Value) -> BTreeSet<String> {
    let records = nodes(schema).filter_map(|node| node.get("attributes")?.as_object());
    records.flat_map(|record| record.keys().cloned()).collect()
}

pub(super) fn check(policy: &Value, attributes: &BTreeSet<String>) -> Result<(), String> {
    for node in nodes(policy) {
        if let Some(name) = tested_attributes(node).find(|name| !attributes.contains(*name)) {
            return Err(format!("`has` tests {}, which no request has", quoted(name)));
        }
        let mut codes = compared_currencies(node);
        if let Some(code) = codes.find(|code| Currency::from_upper(code).is_none()) {
            return Err(format!(
                "currency {} must be three upper-case letters; test another symbol with `like`",
                quoted(code)
            ));
        }
    }
    Ok(())
}

/// The names in `x has a` or `x has a.b`.
fn tested_attributes(node: &Value) -> impl Iterator<Item = &str> {
    let names = match node.pointer("/has/attr") {
        Some(Value::Array(path)) => path.as_slice(),
        Some(name) => slice::from_ref(name),
        None => &[],
    };
    names.iter().filter_map(Value::as_str)
}

/// The strings that a binary operator, such as `==` or `contains`, compares with `x.currency`.
fn compared_currencies(node: &Value) -> impl Iterator<Item = &str> {
    let is_currency = |side: &Value| side.pointer("/./attr").is_some_and(|name| name == "currency");
    let other_side = match (node.get("left"), node.get("right")) {
        (Some(left), Some(right)) if is_currency(left) => Some(right),
        (Some(left), Some(right)) if is_currency(right) => Some(left),
        _ => None,
    };
    let items = other_side.map(|side| match side.get("Set") {
        Some(Value::Array(items)) => items.as_slice(),
        _ => slice::from_ref(side),
    });
    items.into_iter().flatten().filter_map(|item| item.get("Value")?.as_str())
}

/// `root` and every value inside it.
fn nodes(root: &Value) -> impl Iterator<Item = &Value> {
    let mut pending = vec![root];
    iter::from_fn(move || {
        let node = pending.pop()?;
        match node {
            Value::Array(items) => pending.extend(items),
            Value::Object(members) => pending.extend(members.values()),
            _ => {}
        }
        Some(node)
    })
}
