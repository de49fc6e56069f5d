//! The root key, and all that is derived from it or wrapped under it.

use aws_lc_rs::key_wrap::{AES_256, AesKek, KeyWrap};
use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use kcs_formats::Digest;

use super::{Cipher, CryptoError, FORMAT_VERSION, Secret};
use crate::Fault;
use crate::platform::Platform;
use crate::state::WalletId;

/// The one secret that the platform seals.
pub(crate) struct RootKey(Secret);

impl RootKey {
    /// Returns a new root key and its sealed form.
    pub(crate) async fn generate(platform: &dyn Platform) -> Result<(Self, Vec<u8>), Fault> {
        let entropy = platform.entropy().await?;
        let secret = Secret::random()?.derive("kcs root key", &[entropy.as_slice()])?;
        let sealed = platform.seal(secret.expose(), &[]).await?;
        Ok((Self(secret), [&[FORMAT_VERSION][..], &sealed].concat()))
    }

    pub(crate) async fn unseal(platform: &dyn Platform, sealed: &[u8]) -> Result<Self, Fault> {
        let Some((&FORMAT_VERSION, sealed)) = sealed.split_first() else {
            return Err(Fault::Unreadable("a sealed root key"));
        };
        Ok(Self(Secret::from_slice(&platform.unseal(sealed).await?)?))
    }

    /// A cipher for one purpose, whose blobs no other purpose's cipher opens.
    pub(crate) fn cipher(&self, purpose: &str) -> Result<Cipher, CryptoError> {
        self.0.derive("kcs cipher", &[purpose.as_bytes()]).map(Cipher)
    }

    /// Hashes the first policy and this key's public identity. No other genesis has the same id.
    pub(crate) fn deployment_id(&self, genesis_policy: Digest) -> Result<Digest, CryptoError> {
        let seed = self.0.derive("kcs identity", &[])?;
        let identity = Ed25519KeyPair::from_seed_unchecked(seed.expose())?;
        Ok(Digest::of_parts("kcs deployment", &[&genesis_policy.0, identity.public_key().as_ref()]))
    }

    pub(super) fn wrap(&self, slot: Slot<'_>, secret: &Secret) -> Result<Wrapped, CryptoError> {
        let mut buffer = [0; 40];
        let wrapped = self.wrapping_key(slot)?.wrap(secret.expose(), &mut buffer)?;
        Ok(Wrapped([&[FORMAT_VERSION][..], wrapped].concat()))
    }

    pub(super) fn unwrap(&self, slot: Slot<'_>, wrapped: &Wrapped) -> Result<Secret, CryptoError> {
        let Some((&FORMAT_VERSION, wrapped)) = wrapped.0.split_first() else {
            return Err(CryptoError);
        };
        let key = self.wrapping_key(slot)?;
        Secret::filled(|out| key.unwrap(wrapped, out).map(drop))
    }

    fn wrapping_key(&self, slot: Slot<'_>) -> Result<AesKek, CryptoError> {
        let (purpose, tenant, wallet, id) = match slot {
            Slot::ServiceCa => ("service ca", "", None, ""),
            Slot::Issuer { tenant, kid } => ("issuer", tenant, None, kid),
            Slot::Pairwise { tenant } => ("pairwise", tenant, None, ""),
            Slot::Agent { tenant, wallet, kid } => ("agent", tenant, Some(wallet), kid),
            Slot::Vault { tenant, wallet, name } => ("vault", tenant, Some(wallet), name),
        };
        let wallet = wallet.as_ref().map_or(&[][..], WalletId::as_bytes);
        let context = [purpose.as_bytes(), tenant.as_bytes(), wallet, id.as_bytes()];
        Ok(AesKek::new(&AES_256, self.0.derive("kcs wrapping key", &context)?.expose())?)
    }
}

/// The one place where a wrapped key opens.
#[derive(Clone, Copy)]
pub(crate) enum Slot<'a> {
    ServiceCa,
    Issuer { tenant: &'a str, kid: &'a str },
    Pairwise { tenant: &'a str },
    Agent { tenant: &'a str, wallet: WalletId, kid: &'a str },
    Vault { tenant: &'a str, wallet: WalletId, name: &'a str },
}

/// A version byte, then a secret under AES-KW.
#[derive(Clone)]
pub(crate) struct Wrapped(pub(crate) Vec<u8>);

#[cfg(test)]
impl RootKey {
    pub(crate) fn for_tests() -> Self {
        Self(Secret::random().unwrap())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wrapped_key_opens_in_no_other_slot() {
        let (root, secret) = (RootKey::for_tests(), Secret::random().unwrap());
        let [wallet, other] = ["a", "b"].map(|name| WalletId(Digest::of(name)));
        let slots = [
            Slot::ServiceCa,
            Slot::Issuer { tenant: "t", kid: "k" },
            Slot::Pairwise { tenant: "t" },
            Slot::Agent { tenant: "t", wallet, kid: "k" },
            Slot::Agent { tenant: "u", wallet, kid: "k" },
            Slot::Agent { tenant: "t", wallet: other, kid: "k" },
            Slot::Agent { tenant: "t", wallet, kid: "l" },
            Slot::Vault { tenant: "t", wallet, name: "k" },
        ];
        for (home, &slot) in slots.iter().enumerate() {
            let wrapped = root.wrap(slot, &secret).unwrap();
            assert_eq!(root.unwrap(slot, &wrapped).unwrap().expose(), secret.expose());
            let opens = |index: &usize| root.unwrap(slots[*index], &wrapped).is_ok();
            assert_eq!((0..slots.len()).filter(opens).collect::<Vec<_>>(), [home]);
            assert!(RootKey::for_tests().unwrap(slot, &wrapped).is_err());
        }
    }
}
