//! The key hierarchy. No private key leaves this module, except a vault key under HPKE.

mod cipher;
mod root;
mod signing;
mod vault;

pub(crate) use cipher::{Cipher, OpenError};
pub(crate) use root::{RootKey, Slot, Wrapped};
pub(crate) use signing::{NewKey, SigningKey, TenantKeyring, service_ca_key};
pub(crate) use vault::{new_vault_key, release_vault_key};

use aws_lc_rs::error::{KeyRejected, Unspecified};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk};
use kcs_formats::{Code, Digest, Refusal};
use zeroize::Zeroizing;

/// The first byte of everything that these keys encrypt for storage.
const FORMAT_VERSION: u8 = 1;

/// 32 bytes that are wiped on drop and cannot be printed.
struct Secret(Zeroizing<[u8; 32]>);

impl Secret {
    fn random() -> Result<Self, CryptoError> {
        Self::filled(aws_lc_rs::rand::fill)
    }

    fn from_slice(bytes: &[u8]) -> Result<Self, CryptoError> {
        Ok(Self(Zeroizing::new(bytes.try_into().map_err(|_| CryptoError)?)))
    }

    fn filled(
        fill: impl FnOnce(&mut [u8]) -> Result<(), Unspecified>,
    ) -> Result<Self, CryptoError> {
        let mut secret = Self(Zeroizing::default());
        fill(secret.0.as_mut_slice())?;
        Ok(secret)
    }

    /// HKDF-Expand. Every `Secret` that is derived from is uniform, so there is nothing to extract.
    fn derive(&self, label: &str, context: &[&[u8]]) -> Result<Self, CryptoError> {
        let info = Digest::of_parts(label, context);
        let key = Prk::new_less_safe(HKDF_SHA256, self.expose());
        Self::filled(|out| key.expand(&[&info.0], HKDF_SHA256)?.fill(out))
    }

    fn expose(&self) -> &[u8] {
        self.0.as_slice()
    }
}

pub(crate) fn random<const N: usize>() -> Result<[u8; N], CryptoError> {
    let mut bytes = [0; N];
    aws_lc_rs::rand::fill(&mut bytes)?;
    Ok(bytes)
}

pub(crate) fn random_uuid() -> Result<uuid::Uuid, CryptoError> {
    Ok(uuid::Builder::from_random_bytes(random()?).into_uuid())
}

#[derive(Debug, thiserror::Error)]
#[error("a cryptographic operation failed")]
pub(crate) struct CryptoError;

impl From<Unspecified> for CryptoError {
    fn from(_: Unspecified) -> Self {
        Self
    }
}

impl From<KeyRejected> for CryptoError {
    fn from(_: KeyRejected) -> Self {
        Self
    }
}

impl From<CryptoError> for Refusal {
    fn from(cause: CryptoError) -> Self {
        Self::new(Code::Internal, "crypto", cause.to_string())
    }
}
