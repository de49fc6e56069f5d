//! One action within a mandate, and the capability for it (PWMA §9.2 and §11).

use serde_json::json;

use super::authority::PURCHASE_SCOPE;
use super::envelope::{AMOUNT, AmountRange, Envelope, ListKey};
use super::fields::quoted_list;
use super::{Action, CAPABILITY_TYP, Issuance, Mandate, MerchantFacts, wording};
use crate::happ::Wording;
use crate::jose::{Issuer, Unsigned};
use crate::text::quoted;
use crate::{Code, Money, Refusal, UnixTime};

/// Proof that an action is within a mandate. Only [`Mandate::permit`] makes one.
///
/// It says nothing of what has been spent: the caller checks the [`Limits`](super::Limits) of the
/// mandate and of each ancestor.
#[derive(Debug)]
pub struct Permit {
    mandate: Mandate,
    action: Action,
    audience: String,
    expires_at: UnixTime,
}

impl Permit {
    pub(super) fn check(
        mandate: &Mandate,
        action: &Action,
        audience: &str,
        merchant: Option<&MerchantFacts>,
        expires_at: UnixTime,
    ) -> Result<Self, Refusal> {
        let authority = mandate.authority();
        check_listed("scope", PURCHASE_SCOPE, &authority.scopes)?;
        check_listed("aud", audience, &authority.audiences)?;
        check_envelope(&authority.envelope, action, audience, merchant)?;
        Ok(Self {
            mandate: mandate.clone(),
            action: action.clone(),
            audience: audience.to_owned(),
            expires_at,
        })
    }

    /// What minting the capability spends.
    pub fn amount(&self) -> Money {
        self.action.amount()
    }

    /// The first second at which the capability no longer works.
    pub fn expires_at(&self) -> UnixTime {
        self.expires_at
    }

    /// What the owner reads before approving, written from the checked fields alone.
    ///
    /// It names no time, so it stays the same when the request is repeated with the approval.
    pub fn wording(&self) -> Wording {
        wording::purchase(self.mandate.agent_id(), &self.action, &self.audience)
    }

    /// The capability, ready for the issuer's key.
    pub fn unsigned(&self, issuance: &Issuance<'_>) -> Result<Unsigned<Issuer>, Refusal> {
        let authority = self.mandate.authority();
        let claims = [
            ("aud", json!(self.audience)),
            ("mandate_jti", json!(self.mandate.id())),
            ("action_hash", json!(self.action.hash().to_string())),
            ("envelope", authority.envelope.to_json()),
            ("owner", json!((issuance.owner_for)(&self.audience))),
        ];
        issuance.token(CAPABILITY_TYP, authority, self.expires_at, claims)
    }
}

fn check_envelope(
    envelope: &Envelope,
    action: &Action,
    audience: &str,
    merchant: Option<&MerchantFacts>,
) -> Result<(), Refusal> {
    if let Some((kind, _)) = envelope.extensions.first() {
        let message = format!("extensions: {} is unknown, so it cannot be enforced", quoted(kind));
        return Err(Refusal::new(Code::Unsupported, "extensions", message));
    }
    if let Some(range) = envelope.amount {
        check_amount(action.amount(), range)?;
    }
    let merchant = action.merchant_id().and(merchant);
    for (&key, allowed) in &envelope.lists {
        let value = match key {
            ListKey::MerchantId => action.merchant_id(),
            ListKey::Category => merchant.and_then(|facts| facts.category.as_deref()),
            ListKey::Mcc => merchant.and_then(|facts| facts.mcc.as_deref()),
            ListKey::ShippingCountry => action.shipping_country.as_deref(),
            ListKey::Audience => Some(audience),
            ListKey::PaymentProvider => Some(action.payment_provider.as_str()),
        };
        let value = value.ok_or_else(|| missing(key, action, allowed))?;
        check_listed(key.name(), value, allowed)?;
    }
    Ok(())
}

fn check_amount(amount: Money, range: AmountRange) -> Result<(), Refusal> {
    let Money { currency, minor } = amount;
    let why = if currency != range.currency {
        format!("the limit is in {} and the amount in {currency}", range.currency)
    } else if let Some(max) = range.max.filter(|&max| minor > max) {
        format!("the limit is {max} {currency} minor units and the amount is {minor}")
    } else if let Some(min) = range.min.filter(|&min| minor < min) {
        format!("the minimum is {min} {currency} minor units and the amount is {minor}")
    } else {
        return Ok(());
    };
    Err(violated(AMOUNT, &why))
}

fn check_listed(rule: &'static str, value: &str, allowed: &[String]) -> Result<(), Refusal> {
    if allowed.iter().any(|entry| entry == value) {
        return Ok(());
    }
    Err(not_allowed(rule, &format!("the action needs {}", quoted(value)), allowed))
}

fn missing(key: ListKey, action: &Action, allowed: &[String]) -> Refusal {
    let why = match (key, action.merchant_id()) {
        (ListKey::Category | ListKey::Mcc, Some(merchant)) => {
            format!("the policy's merchant table has none for {}", quoted(merchant))
        }
        (ListKey::Category | ListKey::Mcc, None) => "the action names no merchant".to_owned(),
        _ => "the action names none".to_owned(),
    };
    not_allowed(key.name(), &why, allowed)
}

fn not_allowed(rule: &'static str, why: &str, allowed: &[String]) -> Refusal {
    violated(rule, &format!("{why}; the mandate allows only {}", quoted_list(allowed)))
}

fn violated(rule: &'static str, why: &str) -> Refusal {
    Refusal::new(Code::ConstraintViolated, rule, format!("{rule}: {why}"))
}
