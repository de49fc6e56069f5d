//! A purchase that fits its mandates, and the L3 pair that states it.

use serde_json::json;

use super::chain::AgentKey;
use super::dialect::{Dialect, Side};
use super::draft::{Draft, UnsignedSdJwt, reference};
use super::key_origin::KeyOrigin;
use super::purchase::Purchase;
use super::sd_jwt::{HASH_NAME, Layer};
use crate::counter::Limit;
use crate::jose::{Agent, Algorithm, Issuer, Unsigned};
use crate::json::Value;
use crate::text::shortened;
use crate::{Code, Digest, Money, Refusal, UnixTime};

/// Proof that a purchase meets every constraint that needs no memory.
///
/// Before signing, the holder checks [`Permit::limits`] against the lifetime counter kept under
/// [`Permit::counter_key`], and charges [`Permit::amount`] to it.
#[derive(Clone, Debug)]
pub struct Permit {
    pub(super) purchase: Purchase,
    pub(super) dialect: Dialect,
    pub(super) agent: AgentKey,
    pub(super) counter_key: Digest,
    pub(super) limits: Vec<Limit>,
    pub(super) starts_subscription: bool,
    /// The `agent_attestation` claim of L3a.
    pub(super) key_origin: Option<Value>,
    pub(super) keep_until: UnixTime,
    /// The first moment at which L1, L2 or a constraint's dates no longer allow the purchase.
    pub(super) expires: UnixTime,
    pub(super) l2_for_network: String,
    pub(super) l2_for_merchant: String,
}

impl Permit {
    /// How long an L3 and its `agent_attestation` are valid.
    pub const L3_SECONDS: u64 = 300;

    /// The RFC 7638 thumbprint of the key that must sign.
    pub fn agent(&self) -> Digest {
        self.agent.key.thumbprint()
    }

    /// The id that L2 gives that key. Both dialects require one.
    pub fn agent_kid(&self) -> Option<&str> {
        Some(&self.agent.kid)
    }

    /// What the purchase costs.
    pub fn amount(&self) -> Money {
        self.purchase.charge.amount
    }

    /// Who sells: the merchant's `id`, or else its `website`.
    pub fn merchant(&self) -> Option<&str> {
        Some(self.purchase.merchant.identifier())
    }

    /// Who is paid, which may not be the merchant: the payee's `id`, or else its `website`.
    pub fn payee(&self) -> &str {
        self.purchase.charge.payee.identifier()
    }

    /// Names the mandate pair, however L2's signature is spelled and whatever it discloses.
    pub fn counter_key(&self) -> Digest {
        self.counter_key
    }

    /// When L2 expires, and its counter can be forgotten.
    pub fn keep_until(&self) -> UnixTime {
        self.keep_until
    }

    /// The pair's cumulative limits: single use, budget and occurrences.
    pub fn limits(&self) -> &[Limit] {
        &self.limits
    }

    /// Whether the merchant may go on to charge more than [`Permit::amount`], outside any limit.
    pub fn starts_subscription(&self) -> bool {
        self.starts_subscription
    }

    /// A title of at most 120 characters and a summary of at most 600, for a step-up screen.
    pub fn wording(&self) -> (String, String) {
        let Purchase { charge, merchant, cart, .. } = &self.purchase;
        let title = format!("Pay {} to {}", charge.amount, shortened(&charge.payee.name, 64));
        let summary = format!(
            "Agent {} pays {} to {} (id {}) at {} with instrument {}. It buys {} unit(s) from {} at {}.{}",
            shortened(&self.agent.kid, 48),
            charge.amount,
            shortened(&charge.payee.name, 56),
            shortened(charge.payee.identifier(), 64),
            shortened(&charge.payee.website, 80),
            shortened(&charge.instrument.id, 48),
            cart.units(),
            shortened(&merchant.name, 56),
            shortened(&merchant.website, 80),
            if self.starts_subscription { " It starts a subscription." } else { "" },
        );
        (title, summary)
    }

    /// Has L3a tell the network where the agent key was made. `signer` holds the issuer key
    /// `issuer_kid` and returns the compact JWS. This is never true of an imported key.
    pub fn with_key_origin(
        self,
        origin: &KeyOrigin,
        issuer_kid: &str,
        now: UnixTime,
        signer: impl FnOnce(Unsigned<Issuer>) -> Result<String, Refusal>,
    ) -> Result<Self, Refusal> {
        let validity = (now, now.plus(Self::L3_SECONDS));
        let claim = origin.to_claim(self.agent(), validity, issuer_kid, signer)?;
        Ok(Self { key_origin: Some(claim), ..self })
    }

    /// Builds L3a and L3b for the key `kid`, which must be the id that L2 names.
    ///
    /// `salts` gives fresh random bytes at each call.
    pub fn unsigned(
        &self,
        kid: &str,
        now: UnixTime,
        salts: &mut dyn FnMut() -> [u8; 16],
    ) -> Result<UnsignedPayment, Refusal> {
        self.agent.check_kid(kid)?;
        if now >= self.expires {
            let message = format!("the mandate ended at {}; it is now {now}", self.expires);
            return Err(Refusal::new(Code::Expired, "exp", message));
        }
        Ok(UnsignedPayment {
            l3a: self.l3(Side::Payment, now, Draft::new(salts)),
            l3b: self.l3(Side::Checkout, now, Draft::new(salts)),
            l2_for_network: self.l2_for_network.clone(),
            l2_for_merchant: self.l2_for_merchant.clone(),
        })
    }

    fn l3(&self, side: Side, now: UnixTime, mut draft: Draft<'_>) -> UnsignedSdJwt<Agent> {
        let Purchase { charge, merchant, cart, checkout_jwt, nonce, .. } = &self.purchase;
        let vct = self.dialect.final_vct(side);
        let (layer, audience, view, contents) = match side {
            Side::Payment => (
                Layer::L3A,
                &self.purchase.network_audience,
                &self.l2_for_network,
                vec![merchant.to_json(), charge.to_mandate(&vct, checkout_jwt)],
            ),
            Side::Checkout => (
                Layer::L3B,
                &self.purchase.merchant_audience,
                &self.l2_for_merchant,
                vec![json!({
                    "vct": vct,
                    "checkout_jwt": checkout_jwt,
                    "checkout_hash": Digest::of(checkout_jwt).to_base64url(),
                    "line_items": cart.to_json(),
                })],
            ),
        };
        let references: Value =
            contents.into_iter().map(|value| reference(draft.conceal(value))).collect();
        let header =
            json!({"alg": Algorithm::Es256.as_str(), "typ": layer.typ, "kid": self.agent.kid});
        let mut claims = json!({
            "nonce": nonce,
            "aud": audience,
            "iat": now.0,
            "exp": now.plus(Self::L3_SECONDS).0,
            "sd_hash": Digest::of(view).to_base64url(),
            "delegate_payload": references,
            "_sd_alg": HASH_NAME,
        });
        if let (Side::Payment, Some(origin), Value::Object(claims)) =
            (side, &self.key_origin, &mut claims)
        {
            claims.insert("agent_attestation".into(), origin.clone());
        }
        draft.finish(&header, &claims)
    }
}

/// An L3 pair that awaits the agent key's two signatures.
pub struct UnsignedPayment {
    l3a: UnsignedSdJwt<Agent>,
    l3b: UnsignedSdJwt<Agent>,
    l2_for_network: String,
    l2_for_merchant: String,
}

impl UnsignedPayment {
    /// Calls `signer` for L3a and then for L3b. It returns the compact JWS.
    pub fn sign(
        self,
        mut signer: impl FnMut(Unsigned<Agent>) -> Result<String, Refusal>,
    ) -> Result<Payment, Refusal> {
        Ok(Payment {
            l3a: self.l3a.sign(&mut signer)?,
            l3b: self.l3b.sign(&mut signer)?,
            l2_for_network: self.l2_for_network,
            l2_for_merchant: self.l2_for_merchant,
        })
    }
}

/// What the agent hands on: one L3 and one view of L2 for each recipient.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment {
    /// The final payment mandate, for the network.
    pub l3a: String,
    /// The final checkout mandate, for the merchant.
    pub l3b: String,
    /// L2 with the payment mandate and the payee's entry.
    pub l2_for_network: String,
    /// L2 with the checkout mandate and the entries of the products bought.
    pub l2_for_merchant: String,
}
