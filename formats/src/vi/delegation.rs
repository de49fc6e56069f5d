//! The signer's decision: does this purchase fit what the user delegated?

use super::chain::{Chain, counter_key};
use super::dialect::{Dialect, Side};
use super::issuer::TrustedIssuer;
use super::permit::Permit;
use super::purchase::Purchase;
use super::spelling::Spelling;
use crate::counter::{Counter, Limit};
use crate::jose::SeenSignatures;
use crate::{Code, Digest, Money, Refusal, UnixTime};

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
        Self::of(Chain::verify(l1, l2, issuers, None, now)?)
    }

    /// The same, but quicker where `seen` has the signatures from an earlier call.
    pub fn verify_among(
        l1: &str,
        l2: &str,
        issuers: &[TrustedIssuer],
        seen: &SeenSignatures,
        now: UnixTime,
    ) -> Result<Self, Refusal> {
        Self::of(Chain::verify(l1, l2, issuers, Some(seen), now)?)
    }

    fn of(chain: Chain) -> Result<Self, Refusal> {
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

    /// The RFC 7638 thumbprint of the agent's key.
    pub fn agent(&self) -> Digest {
        self.chain.agent.key.thumbprint()
    }

    /// The `iat` of L2, by the clock of the person's device.
    pub fn issued_at(&self) -> UnixTime {
        self.chain.validity.issued
    }

    /// When the first of L1 and L2 expires.
    pub fn expires(&self) -> UnixTime {
        self.chain.card.validity.expires.min(self.chain.validity.expires)
    }

    /// What each disclosed pair allows.
    pub fn pairs(&self) -> Result<Vec<Pair>, Refusal> {
        let chain = &self.chain;
        let describe = |id| {
            let (payment, checkout) = (chain.payment_terms(id)?, chain.checkout_terms(id)?);
            Ok(Pair {
                id,
                counter_key: counter_key(chain.identity, id),
                limits: payment.limits(),
                sentences: [payment.in_words(Spelling::Plain), checkout.in_words(Spelling::Plain)]
                    .concat(),
            })
        };
        chain.pair_ids(Side::Checkout).map(describe).collect()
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

        let expires = self.expires();
        Ok(Permit {
            purchase: purchase.clone(),
            dialect: chain.dialect,
            agent: chain.agent.clone(),
            counter_key: counter_key(chain.identity, pair_id),
            limits: payment.limits(),
            starts_subscription: payment.has_subscription(),
            key_origin: None,
            // L2 fixes its L1, so it is of no use once either has expired.
            keep_until: expires,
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

/// One pair of mandates, for a person to read.
#[derive(Clone, Debug)]
pub struct Pair {
    /// A purchase's `pair_id` is this in base64url.
    pub id: Digest,
    /// Where a signer counts the pair's purchases.
    pub counter_key: Digest,
    /// The limits on that count, from which a signer can tell what is left.
    pub limits: Vec<Limit>,
    /// Every limit in plain words, and each usual one that is absent.
    pub sentences: Vec<String>,
}

impl Pair {
    /// How many more purchases it allows after those in `spent`, if it limits their number.
    pub fn purchases_left(&self, spent: &Counter, now: UnixTime) -> Option<u64> {
        max_uses(&self.limits).map(|max| max.saturating_sub(spent.uses(now)))
    }

    /// What `spent` leaves of its budget, if it has one.
    pub fn budget_left(&self, spent: &Counter, now: UnixTime) -> Option<Money> {
        let Money { currency, minor } = max_total(&self.limits)?;
        let spent = spent.total(currency, now).try_into().unwrap_or(u64::MAX);
        Some(Money { currency, minor: minor.saturating_sub(spent) })
    }
}

pub(super) fn max_uses(limits: &[Limit]) -> Option<u64> {
    let uses = limits.iter().filter_map(|limit| match *limit {
        Limit::Uses { max, .. } => Some(max),
        _ => None,
    });
    uses.min()
}

/// Budgets in different currencies allow no purchase, so any of them is a true bound.
pub(super) fn max_total(limits: &[Limit]) -> Option<Money> {
    let totals = limits.iter().filter_map(|limit| match *limit {
        Limit::Total { max, .. } => Some(max),
        _ => None,
    });
    totals.min_by_key(|max| max.minor)
}
