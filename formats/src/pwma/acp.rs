//! From ACP's own objects to the action instance of a checkout (PWMA annex E.2.3).

use serde_json::json;

use super::checkout::CHECKOUT_TYPE;
use super::fields::{MAX_ENTRIES, VERSION};
use crate::Refusal;
use crate::json::{self, Field, Numbers, Object, Value};

/// A session also carries descriptions, messages and links, which the mapping drops.
const MAX_BYTES: usize = 512 * 1024;
const ADDRESS: [&str; 7] =
    ["name", "line_one", "line_two", "city", "state", "country", "postal_code"];

/// The action instance, in JSON, of a checkout session and its delegated payment allowance.
///
/// It only maps. [`Action::parse`](super::Action::parse) checks the result.
pub fn checkout_action(session: &[u8], allowance: Option<&[u8]>) -> Result<Vec<u8>, Refusal> {
    let session = json::parse("checkout_session", session, MAX_BYTES, Numbers::Any)?;
    let session = Field::root("checkout_session", &session).object()?;
    let allowance = allowance.map(|bytes| json::parse("allowance", bytes, MAX_BYTES, Numbers::Any));
    let allowance = allowance.transpose()?;
    let allowance =
        allowance.as_ref().map(|it| Field::root("allowance", it).object()).transpose()?;

    let provider = session.get("payment_provider")?.object()?;
    let merchant = match &allowance {
        Some(allowance) => Some(allowance.get("merchant_id")?),
        None => stated(&provider, "merchant_id"),
    };
    let mut acp = vec![
        ("checkout_session_id", text(session.get("id")?)?),
        ("payment_provider", text(provider.get("provider")?)?),
        ("currency", currency(&session)?),
        ("total_amount_minor", total(&session.get("totals")?)?.into()),
        ("line_items", line_items(&session.get("line_items")?)?),
    ];
    acp.extend(merchant.map(text).transpose()?.map(|id| ("merchant_id", id)));
    acp.extend(fulfillment(&session)?.map(|it| ("fulfillment", it)));
    if let Some(allowance) = &allowance {
        acp.push(("delegated_payment_allowance", map_allowance(allowance)?));
    }
    let action = json!({"version": VERSION, "type": CHECKOUT_TYPE, "acp": Value::from_iter(acp)});
    Ok(action.to_string().into_bytes())
}

fn total(totals: &Field<'_>) -> Result<u64, Refusal> {
    let mut found = totals.items(0..=MAX_ENTRIES)?;
    found.retain(|entry| entry.value().get("type").is_some_and(|kind| kind == "total"));
    match found.as_slice() {
        [total] => total.clone().object()?.get("amount")?.u64(),
        _ => Err(totals.must_be("a list with exactly one entry of the type total")),
    }
}

fn line_items(lines: &Field<'_>) -> Result<Value, Refusal> {
    let mut items = Vec::new();
    for line in lines.items(1..=MAX_ENTRIES)? {
        let item = line.object()?.get("item")?.object()?;
        items.push((item.get("id")?.str()?, item.get("quantity")?.positive()?));
    }
    items.sort_unstable();
    Ok(items.iter().map(|(id, quantity)| json!({"item_id": id, "quantity": quantity})).collect())
}

fn fulfillment(session: &Object<'_>) -> Result<Option<Value>, Refusal> {
    let mut members = copy(session, &["fulfillment_option_id"])?;
    if let Some(address) = stated(session, "fulfillment_address").map(Field::object).transpose()? {
        let hash = json::hash(&Value::from_iter(copy(&address, &ADDRESS)?))?;
        members.push(("address_hash", hash.to_string().into()));
        members.extend(copy(&address, &["country", "postal_code"])?);
    }
    Ok((!members.is_empty()).then(|| Value::from_iter(members)))
}

fn map_allowance(allowance: &Object<'_>) -> Result<Value, Refusal> {
    let mut members = vec![
        ("max_amount_minor", allowance.get("max_amount")?.u64()?.into()),
        ("currency", currency(allowance)?),
    ];
    for name in ["reason", "checkout_session_id", "merchant_id", "expires_at"] {
        members.push((name, text(allowance.get(name)?)?));
    }
    Ok(Value::from_iter(members))
}

/// Those of the strings `names` that `object` has.
fn copy(
    object: &Object<'_>,
    names: &[&'static str],
) -> Result<Vec<(&'static str, Value)>, Refusal> {
    let found = names.iter().filter_map(|&name| Some((name, stated(object, name)?)));
    found.map(|(name, field)| Ok((name, text(field)?))).collect()
}

/// Many servers write `null` for a member that they leave out.
fn stated<'a>(object: &Object<'a>, name: &str) -> Option<Field<'a>> {
    object.optional(name).filter(|field| !field.value().is_null())
}

fn currency(object: &Object<'_>) -> Result<Value, Refusal> {
    Ok(object.get("currency")?.str()?.to_ascii_lowercase().into())
}

fn text(field: Field<'_>) -> Result<Value, Refusal> {
    field.str().map(Value::from)
}
