//! The action instance of an ACP checkout (PWMA annex E.2).

use super::fields::{self, MAX_DOCUMENT_BYTES, MAX_ENTRIES};
use crate::json::{self, Field, Numbers};
use crate::text::quoted;
use crate::{Code, Digest, Money, Refusal};

pub(super) const CHECKOUT_PROFILE: &str = "aaif.pwma.action.acp.checkout_complete/v0.1";
const CHECKOUT_TYPE: &str = "acp.checkout.complete";

/// One well-formed checkout. Of the buyer's address it keeps only the country.
#[derive(Clone, Debug)]
pub struct Action {
    hash: Digest,
    amount: Money,
    merchant_id: Option<String>,
    pub(super) session_id: String,
    pub(super) payment_provider: String,
    pub(super) shipping_country: Option<String>,
    pub(super) items: Vec<LineItem>,
}

impl Action {
    /// Reads an action instance of the ACP checkout profile.
    pub fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let json = json::parse("action", bytes, MAX_DOCUMENT_BYTES, Numbers::SafeIntegers)?;
        let instance = Field::root("action", &json).object()?;
        fields::check_version(&instance)?;
        fields::check_profile(&instance.get("type")?, CHECKOUT_TYPE)?;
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
        let action = Self {
            amount: Money {
                currency: fields::currency(acp.get("currency")?)?,
                minor: acp.get("total_amount_minor")?.u64()?,
            },
            merchant_id: acp.read_optional("merchant_id", fields::name)?,
            session_id: fields::identifier(acp.get("checkout_session_id")?)?,
            payment_provider: fields::name(acp.get("payment_provider")?)?,
            shipping_country: acp.read_optional("fulfillment", read_country)?.flatten(),
            items: read_line_items(&acp.get("line_items")?)?,
            hash: json::hash(&json)?,
        };
        if let Some(allowance) = acp.optional("delegated_payment_allowance") {
            action.check_allowance(allowance)?;
        }
        Ok(action)
    }

    /// The `action_hash`.
    pub fn hash(&self) -> Digest {
        self.hash
    }

    /// The checkout's total.
    pub fn amount(&self) -> Money {
        self.amount
    }

    /// The merchant, if the checkout names one.
    pub fn merchant_id(&self) -> Option<&str> {
        self.merchant_id.as_deref()
    }

    /// The envelope is checked against the checkout, so the allowance must pay for that same one.
    fn check_allowance(&self, field: Field<'_>) -> Result<(), Refusal> {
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

        let currency = self.amount.currency.to_lower();
        for (member, checkout) in [
            ("checkout_session_id", Some(self.session_id.as_str())),
            ("merchant_id", self.merchant_id()),
            ("currency", Some(currency.as_str())),
        ] {
            let allowed = allowance.get(member)?.str()?;
            if Some(allowed) != checkout {
                let (allowed, checkout) = (quoted(allowed), checkout.map_or("none".into(), quoted));
                return mismatch(format!("its {member} is {allowed}; the checkout has {checkout}"));
            }
        }
        let (max, total) = (allowance.get("max_amount_minor")?.u64()?, self.amount.minor);
        if total > max {
            return mismatch(format!("its max_amount_minor is {max}; the total is {total}"));
        }
        Ok(())
    }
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
    fulfillment.read_optional("address_hash", |hash| {
        hash.parse("sha256: and 43 base64url characters", Digest::from_prefixed)
    })?;
    fulfillment.read_optional("country", fields::country)
}
