//! Encryption to an operator or to an enclave: HPKE with X25519, HKDF-SHA256 and AES-256-GCM.

use aws_lc_rs::agreement::{PrivateKey, X25519};
use kcs_formats::Refusal;
use rustls::crypto::aws_lc_rs::hpke::DH_KEM_X25519_HKDF_SHA256_AES_256 as HPKE;
use rustls::crypto::hpke::{EncapsulatedSecret, Hpke, HpkePrivateKey, HpkePublicKey};
use zeroize::Zeroizing;

use crate::{crypto_failed, random};

/// A private key that messages can be encrypted to.
pub struct Inbox {
    private: HpkePrivateKey,
    public: InboxKey,
}

impl Inbox {
    /// A new key.
    pub fn generate() -> Result<Self, Refusal> {
        Self::from_seed(&Zeroizing::new(random()?))
    }

    pub(crate) fn from_seed(seed: &[u8; 32]) -> Result<Self, Refusal> {
        let key = PrivateKey::from_private_key(&X25519, seed).map_err(crypto_failed)?;
        let public = key.compute_public_key().map_err(crypto_failed)?;
        let public = InboxKey(public.as_ref().try_into().map_err(crypto_failed)?);
        Ok(Self { private: seed.to_vec().into(), public })
    }

    /// The key to encrypt to.
    pub fn key(&self) -> InboxKey {
        self.public
    }

    /// Opens what was sealed to this key for this `purpose`.
    pub fn open(&self, purpose: &str, sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (encapsulated, ciphertext) = sealed.split_at_checked(32)?;
        let encapsulated = EncapsulatedSecret(encapsulated.to_vec());
        let opened = HPKE.open(&encapsulated, purpose.as_bytes(), &[], ciphertext, &self.private);
        opened.ok().map(Zeroizing::new)
    }
}

/// The public side of an [`Inbox`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct InboxKey(pub(crate) [u8; 32]);

impl InboxKey {
    const SUBJECT: &str = "inbox:";

    /// Encrypts `secret`, so that it opens only for the same `purpose`.
    pub fn seal(&self, purpose: &str, secret: &[u8]) -> Result<Vec<u8>, Refusal> {
        let sealed = HPKE.seal(purpose.as_bytes(), &[], secret, &HpkePublicKey(self.0.to_vec()));
        let (encapsulated, ciphertext) = sealed.map_err(crypto_failed)?;
        Ok([encapsulated.0, ciphertext].concat())
    }

    /// How a blank enclave names its inbox in its statement.
    pub fn to_subject(self) -> String {
        format!("{}{}", Self::SUBJECT, hex::encode(self.0))
    }

    /// Reads what [`InboxKey::to_subject`] wrote.
    pub fn from_subject(subject: &str) -> Option<Self> {
        hex::decode(subject.strip_prefix(Self::SUBJECT)?).ok()?.try_into().ok().map(Self)
    }
}
