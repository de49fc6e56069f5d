//! Making and using stored keys.

use std::sync::Arc;

use aws_lc_rs::hmac;
use kcs_formats::jose::{Agent, Issuer};
use kcs_formats::pwma::Holder;
use kcs_formats::vi::User;
use kcs_formats::{Digest, base64url};
use kcs_proto::ledger::StoredKey;
use kcs_proto::v1::SealedVaultKey;
use rustls::crypto::aws_lc_rs::hpke::DH_KEM_P256_HKDF_SHA256_AES_256 as HPKE;
use rustls::crypto::hpke::{Hpke, HpkePublicKey};
use zeroize::Zeroizing;

use super::signing::pair;
use super::{Cipher, KeyError, NewKey, RootKeys, Secret, Secrets, SigningKey, Slot};
use crate::platform::Platform;
use crate::road::Authorized;
use crate::state::{AgentKey, HolderKey, Recipient, Vault, Wallet, WalletId};

/// The stored secrets, and those that one operation or order is adding to them.
#[derive(Clone)]
pub(crate) struct Keychain {
    pub(crate) roots: Arc<RootKeys>,
    pub(crate) platform: Arc<dyn Platform>,
    stored: Arc<Secrets>,
    added: Vec<(Digest, Vec<u8>)>,
}

impl Keychain {
    pub(crate) fn new(
        roots: Arc<RootKeys>,
        stored: Arc<Secrets>,
        platform: Arc<dyn Platform>,
    ) -> Self {
        Self { roots, platform, stored, added: Vec::new() }
    }

    /// The blobs to commit together with the record that names them.
    pub(crate) fn take_added(&mut self) -> Vec<(Digest, Vec<u8>)> {
        std::mem::take(&mut self.added)
    }

    /// A `resident` key lives and signs in the platform's hardware.
    pub(crate) fn generate(&self, resident: bool) -> Result<NewKey, KeyError> {
        if resident {
            return NewKey::generate_in(self.platform.key_store().ok_or(KeyError::NoKeyStore)?);
        }
        NewKey::generate()
    }

    pub(crate) fn add_key(&mut self, slot: Slot<'_>, key: &NewKey) -> Result<StoredKey, KeyError> {
        Ok(StoredKey {
            public_key: key.public().p256_point().ok_or(KeyError::Crypto)?.to_vec(),
            secret: self.add(slot, &key.secret)?,
            resident: key.resident.clone(),
        })
    }

    /// Returns the address of 32 new random bytes.
    pub(crate) fn add_random(&mut self, slot: Slot<'_>) -> Result<Vec<u8>, KeyError> {
        self.add(slot, &Secret::random()?)
    }

    pub(crate) fn agent_key(
        &self,
        wallet: &Wallet,
        key: &AgentKey,
    ) -> Result<SigningKey<Agent>, KeyError> {
        let slot = Slot::Agent { tenant: &wallet.tenant, wallet: wallet.id, kid: &key.kid };
        let stored = key.private().ok_or(KeyError::Altered)?;
        SigningKey::new(stored, self.open(slot, &stored.secret)?, &self.platform)
    }

    pub(crate) fn vi_user_key(&self, wallet: &Wallet) -> Result<SigningKey<User>, KeyError> {
        let slot = Slot::ViUser { tenant: &wallet.tenant, wallet: wallet.id };
        let stored = wallet.vi_user_key.as_deref().ok_or(KeyError::Altered)?;
        SigningKey::new(stored, self.open(slot, &stored.secret)?, &self.platform)
    }

    pub(crate) fn holder_key(
        &self,
        wallet: &Wallet,
        key: &HolderKey,
    ) -> Result<SigningKey<Holder>, KeyError> {
        let kid = &key.public.thumbprint().to_base64url();
        let slot = Slot::Holder { tenant: &wallet.tenant, wallet: wallet.id, kid };
        SigningKey::new(&key.stored, self.open(slot, &key.stored.secret)?, &self.platform)
    }

    pub(crate) fn issuer_key(
        &self,
        tenant: &str,
        kid: &str,
        stored: &StoredKey,
    ) -> Result<SigningKey<Issuer>, KeyError> {
        let secret = self.open(Slot::Issuer { tenant, kid }, &stored.secret)?;
        SigningKey::new(stored, secret, &self.platform)
    }

    pub(crate) fn service_ca_key(&self, stored: &StoredKey) -> Result<rcgen::KeyPair, KeyError> {
        let pair = pair(&self.open(Slot::ServiceCa, &stored.secret)?, &stored.public_key)?;
        rcgen::KeyPair::try_from(pair.to_pkcs8v1()?.as_ref()).map_err(|_| KeyError::Crypto)
    }

    pub(crate) fn pairwise(&self, tenant: &str, address: &[u8]) -> Result<Pairwise, KeyError> {
        let secret = self.open(Slot::Pairwise { tenant }, address)?;
        Ok(Pairwise(hmac::Key::new(hmac::HMAC_SHA256, secret.expose())))
    }

    pub(crate) fn records_cipher(
        &self,
        wallet: &Wallet,
        address: &[u8],
    ) -> Result<Cipher, KeyError> {
        let slot = Slot::Records { tenant: &wallet.tenant, wallet: wallet.id };
        Ok(Cipher([(1, self.open(slot, address)?)].into()))
    }

    /// Encrypts the vault's keys to a recipient. Only the wallet's state holds a [`Recipient`].
    pub(crate) fn release_vault_key(
        &self,
        wallet: &Wallet,
        vault: &Vault,
        recipient: &Recipient,
        _: &Authorized,
    ) -> Result<SealedVaultKey, KeyError> {
        let slot = Slot::Vault { tenant: &wallet.tenant, wallet: wallet.id, name: &vault.name };
        let mut keys = Zeroizing::new(Vec::with_capacity(32 * vault.secrets.len()));
        for address in &vault.secrets {
            keys.extend(self.open(slot, &address.0)?.expose());
        }
        let public = HpkePublicKey(recipient.key().p256_point().ok_or(KeyError::Crypto)?.to_vec());
        let label = SealedVaultKey {
            wallet_id: wallet.id.to_string(),
            vault: vault.name.clone(),
            recipient: recipient.name.clone(),
            version: vault.version(),
            prf_wraps: vault.prf_wraps.values().cloned().collect(),
            ..SealedVaultKey::default()
        };
        let sealed = HPKE.seal(&label.hpke_info(), &label.hpke_associated_data(), &keys, &public);
        let (encapsulated, ciphertext) = sealed.map_err(|_| KeyError::Crypto)?;
        Ok(SealedVaultKey { encapsulated_key: encapsulated.0, ciphertext, ..label })
    }

    pub(super) fn add(&mut self, slot: Slot<'_>, secret: &Secret) -> Result<Vec<u8>, KeyError> {
        let (address, blob) = self.roots.wrap(slot, secret)?;
        self.added.push((address, blob));
        Ok(address.0.to_vec())
    }

    pub(super) fn open(&self, slot: Slot<'_>, address: &[u8]) -> Result<Secret, KeyError> {
        let address = Digest::from_slice(address).ok_or(KeyError::Altered)?;
        let added = self.added.iter().find(|(at, _)| *at == address).map(|(_, blob)| blob);
        let stored = self.stored.read();
        self.roots.unwrap(slot, address, added.or(stored.get(&address)).ok_or(KeyError::Altered)?)
    }
}

/// Makes the ids by which audiences know a tenant's owners. Two audiences cannot link theirs.
pub(crate) struct Pairwise(hmac::Key);

impl Pairwise {
    /// A hash against which nobody outside can test a guess. No wallet's id may be given as `hash`.
    pub(crate) fn blind(&self, hash: Digest) -> Digest {
        Digest::of(hmac::sign(&self.0, &hash.0))
    }

    pub(crate) fn owner_id(&self, wallet: WalletId, audience: &str) -> String {
        base64url::encode(hmac::sign(&self.0, &[wallet.as_bytes(), audience.as_bytes()].concat()))
    }
}
