//! The signer's decision: does this purchase fit what the user delegated?

use super::chain::Chain;
use super::dialect::{Dialect, Side};
use super::issuer::TrustedIssuer;
use super::permit::Permit;
use super::purchase::Purchase;
use crate::{Code, Digest, Refusal, UnixTime};

/// A verified L1 and L2, in which every disclosed mandate has its partner.
#[derive(Clone, Debug)]
pub struct Delegation {
    pub(super) chain: Chain,
}

impl Delegation {
    /// Verifies both signatures, the binding between them, their dates and the pairing of mandates.
    pub fn verify(
        l1: &str,
        l2: &str,
        issuers: &[TrustedIssuer],
        now: UnixTime,
    ) -> Result<Self, Refusal> {
        let chain = Chain::verify(l1, l2, issuers, now)?;
        for mandate in &chain.mandates {
            chain.find(Side::Checkout, mandate.pair_id)?;
            chain.find(Side::Payment, mandate.pair_id)?;
        }
        Ok(Self { chain })
    }

    /// The dialect of L2, in which L3 is written too.
    pub fn dialect(&self) -> Dialect {
        self.chain.dialect
    }

    /// Checks every constraint that one purchase can break. [`Permit::limits`] has the others.
    pub fn permit(&self, purchase: &Purchase, now: UnixTime) -> Result<Permit, Refusal> {
        let chain = &self.chain;
        chain.card.validity.check(now)?;
        chain.validity.check(now)?;
        chain.check_l3_nonce(&purchase.nonce)?;

        let pair_id = purchase.pair_id.map_or_else(|| self.only_pair(), Ok)?;
        let checkout = chain.checkout_terms(pair_id)?;
        let payment = chain.payment_terms(pair_id)?;
        let payees = payment.check(&purchase.charge, now)?;
        checkout.check_merchant(&purchase.merchant)?;
        let items = checkout.check_cart(&purchase.cart)?;
        checkout.check_product_caps(&purchase.cart)?;

        let expires = chain.card.validity.expires.min(chain.validity.expires);
        Ok(Permit {
            purchase: purchase.clone(),
            dialect: chain.dialect,
            agent: chain.agent.clone(),
            counter_key: chain.counter_key(pair_id),
            limits: payment.limits(),
            keep_until: chain.validity.expires,
            expires: payment.ends().map_or(expires, |ends| ends.min(expires)),
            l2_for_network: chain.view(Side::Payment, pair_id, payees)?,
            l2_for_merchant: chain.view(Side::Checkout, pair_id, items)?,
        })
    }

    /// Withheld mandates count too, so that withholding cannot choose the pair.
    fn only_pair(&self) -> Result<Digest, Refusal> {
        match (self.chain.references.len(), self.chain.mandates.first()) {
            (2, Some(mandate)) => Ok(mandate.pair_id),
            (count, _) => {
                let message = format!("purchase.pair_id is missing, and L2 has {count} mandates");
                Err(Refusal::new(Code::Malformed, "pair_id", message))
            }
        }
    }
}
