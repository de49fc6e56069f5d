//! The action instance of an ACP checkout (PWMA annex E.2).

use super::Action;
use super::action::Particulars;
use super::fields::{self, MAX_ENTRIES};
use crate::json::{Field, Object};
use crate::text::quoted;
use crate::{Code, Digest, Money, Refusal};

pub(super) const CHECKOUT_PROFILE: &str = "aaif.pwma.action.acp.checkout_complete/v0.1";

/// The `type` of an ACP checkout.
pub const CHECKOUT_TYPE: &str = "acp.checkout.complete";

/// Of the buyer's address it keeps only the country.
pub(super) fn read(instance: &Object<'_>, hash: Digest) -> Result<Action, Refusal> {
    instance.only(&["version", "type", "acp"])?;
    let acp = instance.get("acp")?.closed(&[
        "checkout_session_id",
        "merchant_id",
        "payment_provider",
        "currency",
        "total_amount_minor",
        "line_items",
        "fulfillment",
        "delegated_payment_allowance",
    ])?;
    let session_id = fields::identifier(acp.get("checkout_session_id")?)?;
    let action = Action {
        amount: Money {
            currency: fields::currency(acp.get("currency")?)?,
            minor: acp.get("total_amount_minor")?.u64()?,
        },
        merchant_id: acp.read_optional("merchant_id", fields::name)?,
        payment_provider: Some(fields::name(acp.get("payment_provider")?)?),
        shipping_country: acp.read_optional("fulfillment", read_country)?.flatten(),
        particulars: Particulars::Checkout {
            session_id: session_id.clone(),
            items: read_line_items(&acp.get("line_items")?)?,
        },
        hash,
    };
    if let Some(allowance) = acp.optional("delegated_payment_allowance") {
        check_allowance(&action, &session_id, allowance)?;
    }
    Ok(action)
}

/// The envelope is checked against the checkout, so the allowance must pay for that same one.
fn check_allowance(action: &Action, session_id: &str, field: Field<'_>) -> Result<(), Refusal> {
    let allowance = field.closed(&[
        "reason",
        "max_amount_minor",
        "currency",
        "checkout_session_id",
        "merchant_id",
        "expires_at",
    ])?;
    fields::name(allowance.get("reason")?)?;
    allowance.get("expires_at")?.rfc3339()?;
    let mismatch = |why: String| {
        Err(Refusal::new(Code::ConstraintViolated, "allowance", format!("allowance: {why}")))
    };

    let currency = action.amount.currency.to_lower();
    for (member, checkout) in [
        ("checkout_session_id", Some(session_id)),
        ("merchant_id", action.merchant_id()),
        ("currency", Some(currency.as_str())),
    ] {
        let allowed = allowance.get(member)?.str()?;
        if Some(allowed) != checkout {
            let (allowed, checkout) = (quoted(allowed), checkout.map_or("none".into(), quoted));
            return mismatch(format!("its {member} is {allowed}; the checkout has {checkout}"));
        }
    }
    let (max, total) = (allowance.get("max_amount_minor")?.u64()?, action.amount.minor);
    if total > max {
        return mismatch(format!("its max_amount_minor is {max}; the total is {total}"));
    }
    Ok(())
}

#[derive(Clone, Debug)]
pub(super) struct LineItem {
    pub(super) id: String,
    pub(super) quantity: u64,
}

impl LineItem {
    fn read(field: Field<'_>) -> Result<Self, Refusal> {
        let item = field.closed(&["item_id", "quantity"])?;
        let id = fields::name(item.get("item_id")?)?;
        Ok(Self { id, quantity: item.get("quantity")?.positive()? })
    }
}

/// A merchant sorts the items before hashing, so any other order would spend on a useless token.
fn read_line_items(field: &Field<'_>) -> Result<Vec<LineItem>, Refusal> {
    let items = field.items(1..=MAX_ENTRIES)?.into_iter().map(LineItem::read);
    let items = items.collect::<Result<Vec<_>, _>>()?;
    // "Lexicographic" means UTF-8 to some languages and UTF-16 to others.
    let utf8 = items.iter().map(|item| (&item.id, item.quantity));
    let utf16 = items.iter().map(|item| (Vec::from_iter(item.id.encode_utf16()), item.quantity));
    if !utf8.is_sorted() && !utf16.is_sorted() {
        return Err(field.must_be("sorted by item_id, then by quantity"));
    }
    Ok(items)
}

fn read_country(field: Field<'_>) -> Result<Option<String>, Refusal> {
    let fulfillment =
        field.closed(&["fulfillment_option_id", "address_hash", "country", "postal_code"])?;
    for member in ["fulfillment_option_id", "postal_code"] {
        fulfillment.read_optional(member, |text| text.str())?;
    }
    fulfillment.read_optional("address_hash", fields::hash)?;
    fulfillment.read_optional("country", fields::country)
}
