//! An operator's keys: one signs orders, and one receives recovery shares.

use std::fmt;
use std::str::FromStr;

use aws_lc_rs::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};
use kcs_formats::{Code, Digest, Refusal, base64url};
use kcs_proto::v1::{OperatorSignature, SignedOrder};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use crate::shares::SUBMITTED_SHARE;
use crate::{Action, Inbox, InboxKey, Order, crypto_failed, random};

/// The private side. Both keys derive from one seed.
pub struct OperatorSecret {
    signing: Ed25519KeyPair,
    pub(crate) inbox: Inbox,
    public: OperatorKey,
}

impl OperatorSecret {
    /// The seed of a new operator.
    pub fn generate_seed() -> Result<Zeroizing<[u8; 32]>, Refusal> {
        random().map(Zeroizing::new)
    }

    /// The keys that `seed` stands for.
    pub fn from_seed(seed: &[u8; 32]) -> Result<Self, Refusal> {
        let derive = |label| Zeroizing::new(Digest::of_parts(label, &[seed]).0);
        let signing = Ed25519KeyPair::from_seed_unchecked(&*derive("kcs operator signing"));
        let signing = signing.map_err(crypto_failed)?;
        let inbox = Inbox::from_seed(&derive("kcs operator inbox"))?;
        let verifying = signing.public_key().as_ref().try_into().map_err(crypto_failed)?;
        Ok(Self { public: OperatorKey { verifying, inbox: inbox.key() }, signing, inbox })
    }

    /// The key for the policy to list.
    pub fn public(&self) -> OperatorKey {
        self.public
    }

    /// Adds this operator's signature, in place of any that it made before.
    ///
    /// An order that names an enclave is signed only if that enclave's evidence meets the order's
    /// own policy, so the operator must have read that policy. For a restore, this also encrypts
    /// the operator's recovery share to that enclave.
    pub fn sign(&self, signed: &mut SignedOrder) -> Result<(), Refusal> {
        let order = Order::parse(&signed.order)?;
        let share = match (&order.action, order.verify_target()?) {
            (Action::Restore { backup, policy, .. }, Some(enclave)) => {
                backup.dealing.expect_fit(&order, &policy.charter)?;
                enclave.seal(SUBMITTED_SHARE, &backup.dealing.open_share(self)?)?
            }
            _ => Vec::new(),
        };
        let operator = self.public.to_string();
        let signature = self.signing.sign(&signed_hash(&signed.order).0).as_ref().to_vec();
        signed.signatures.retain(|earlier| earlier.operator != operator);
        signed.signatures.push(OperatorSignature { operator, signature, share });
        Ok(())
    }
}

/// The public side. It displays as `kcsop1.` and base64url, with a checksum against typing errors.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct OperatorKey {
    pub(crate) verifying: [u8; 32],
    pub(crate) inbox: InboxKey,
}

impl OperatorKey {
    const PREFIX: &str = "kcsop1.";

    /// Whether this key made `signature` on the text of `order`. It says nothing of a quorum.
    pub fn has_signed(&self, order: &str, signature: &[u8]) -> bool {
        let key = UnparsedPublicKey::new(&ED25519, &self.verifying);
        key.verify(&signed_hash(order).0, signature).is_ok()
    }
}

impl fmt::Display for OperatorKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let keys = [self.verifying, self.inbox.0].concat();
        let [a, b, c, d, e, ..] = Digest::of(&keys).0;
        write!(f, "{}{}", Self::PREFIX, base64url::encode([&keys[..], &[a, b, c, d, e]].concat()))
    }
}

impl FromStr for OperatorKey {
    type Err = Refusal;

    fn from_str(text: &str) -> Result<Self, Refusal> {
        let read = || {
            let bytes = base64url::decode(text.strip_prefix(Self::PREFIX)?)?;
            let (verifying, rest) = bytes.split_first_chunk()?;
            let key = Self { verifying: *verifying, inbox: InboxKey(*rest.first_chunk()?) };
            (key.to_string() == text).then_some(key)
        };
        let message = "an operator's key must be exactly as `kcs operator keygen` printed it";
        read().ok_or_else(|| Refusal::new(Code::Malformed, "operator_key", message))
    }
}

impl TryFrom<String> for OperatorKey {
    type Error = Refusal;

    fn try_from(text: String) -> Result<Self, Refusal> {
        text.parse()
    }
}

impl From<OperatorKey> for String {
    fn from(key: OperatorKey) -> Self {
        key.to_string()
    }
}

fn signed_hash(order: &str) -> Digest {
    Digest::of_parts("kcs order", &[order.as_bytes()])
}
