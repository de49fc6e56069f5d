//! The `[vi]` table of `policy.toml`.

use std::collections::BTreeMap;

use kcs_formats::vi::{CheckoutPin, ItemPointers, Purchase};
use kcs_formats::{Code, Refusal, UnixTime};
use serde::Deserialize;
use toml::Spanned;

use crate::Error;
use crate::files::Reader;
use crate::source::Source;
use crate::tenant::open;
use crate::trust::key_set;

/// The settings of Verifiable Intent.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ViSettings {
    /// Whether a wallet may hold its owner's key, and sign L2 with it.
    pub allow_user_keys: bool,
    /// Whether L3a says that its key was made in the service.
    pub agent_attestation: bool,
    /// Whether a purchase that no pin covers is refused.
    pub require_pin: bool,
    /// By a party's `id` or `website`.
    pub pins: BTreeMap<String, CheckoutPin>,
}

impl ViSettings {
    /// Holds `purchase` to the checkout token of its merchant, or else of its payee.
    ///
    /// The agent chooses how to name both, so any of their names selects a pin.
    pub fn check_checkout(&self, purchase: &Purchase, now: UnixTime) -> Result<(), Refusal> {
        let parties = [purchase.merchant(), purchase.payee()];
        let mut names = parties.into_iter().flat_map(|it| it.id.iter().chain([&it.website]));
        match names.find_map(|name| self.pins.get(name)) {
            Some(pin) => pin.check(purchase, now),
            None if self.require_pin => {
                let message = "the policy sets vi.require_pin, and pins no key for the merchant \
                               or the payee";
                Err(Refusal::new(Code::PolicyDenied, "require_pin", message))
            }
            None => Ok(()),
        }
    }
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a [vi] table")]
pub(crate) struct ViTable {
    allow_user_keys: bool,
    agent_attestation: bool,
    require_pin: bool,
    pins: BTreeMap<Spanned<String>, PinTable>,
}

impl ViTable {
    pub(crate) fn settings(
        &self,
        source: Source<'_>,
        reader: &mut Reader<'_>,
    ) -> Result<ViSettings, Error> {
        let Self { allow_user_keys, agent_attestation, require_pin, .. } = *self;
        let mut pins = BTreeMap::new();
        for (id, table) in &self.pins {
            let id = source.string(id, "a pin's id must not be empty", |id| !id.is_empty())?;
            pins.insert(id, table.pin(source, reader)?);
        }
        Ok(ViSettings { allow_user_keys, agent_attestation, require_pin, pins })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [vi.pins.\"ID\"] table")]
struct PinTable {
    keys: Spanned<String>,
    amount: Option<Spanned<String>>,
    currency: Option<Spanned<String>>,
    merchant: Option<Spanned<String>>,
    items: Option<ItemsTable>,
}

impl PinTable {
    fn pin(&self, source: Source<'_>, reader: &mut Reader<'_>) -> Result<CheckoutPin, Error> {
        let pointer = |text: &Spanned<String>| {
            let rule = "a claim's place must be a JSON pointer, such as \"/total/amount\"";
            source.string(text, rule, is_pointer)
        };
        let items = |ItemsTable { rows, id, quantity }: &ItemsTable| -> Result<_, Error> {
            Ok(ItemPointers {
                rows: pointer(rows)?,
                id: pointer(id)?,
                quantity: pointer(quantity)?,
            })
        };
        Ok(CheckoutPin {
            keys: key_set(open(reader, source, &self.keys, ".json")?)?,
            amount: self.amount.as_ref().map(pointer).transpose()?,
            currency: self.currency.as_ref().map(pointer).transpose()?,
            merchant: self.merchant.as_ref().map(pointer).transpose()?,
            items: self.items.as_ref().map(items).transpose()?,
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table of rows, id and quantity")]
struct ItemsTable {
    rows: Spanned<String>,
    id: Spanned<String>,
    quantity: Spanned<String>,
}

/// RFC 6901, less the pointer to the whole document.
fn is_pointer(text: &str) -> bool {
    text.starts_with('/') && text.split('~').skip(1).all(|rest| rest.starts_with(['0', '1']))
}
