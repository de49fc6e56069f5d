//! The terms of the `[vi]` table.

use kcs_formats::vi::{CheckoutPin, ItemPointers};
use kcs_policies::ViSettings;

use super::tenants::key_in_words;
use super::terms::{Kind, Section};

pub(super) fn describe(settings: &ViSettings, terms: &mut Section<'_>) {
    let ViSettings { allow_user_keys, agent_attestation, require_pin, ref pins } = *settings;
    terms.ceiling("vi.allow_user_keys", allow_user_keys);
    terms.ceiling("vi.agent_attestation", agent_attestation);
    terms.floor("vi.require_pin", require_pin);
    for (id, CheckoutPin { keys, amount, currency, merchant, items }) in pins {
        let name = format!("checkout pin {id:?}");
        let mut keys: Vec<_> = keys.keys().iter().map(key_in_words).collect();
        keys.sort();
        terms.add(&name, format!("signed by {}", keys.join(" or ")), Kind::Restriction);
        // Where every purchase needs a pin, a new one also lets a new payee in.
        if require_pin {
            terms.grant(format!("{name} as a way to meet vi.require_pin"));
        }

        let mut compare = |fact, place| {
            terms.add(format!("{name}'s check of the {fact}"), place, Kind::Restriction);
        };
        for (fact, pointer) in [("amount", amount), ("currency", currency), ("merchant", merchant)]
        {
            if let Some(pointer) = pointer {
                compare(fact, format!("at {pointer:?}"));
            }
        }
        if let Some(ItemPointers { rows, id, quantity }) = items {
            compare("cart", format!("at {rows:?}, with id {id:?} and quantity {quantity:?}"));
        }
    }
}
