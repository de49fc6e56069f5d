//! Vault keys, the only keys that ever leave.

use kcs_proto::v1::SealedVaultKey;
use rustls::crypto::aws_lc_rs::hpke::DH_KEM_P256_HKDF_SHA256_AES_256 as HPKE;
use rustls::crypto::hpke::{Hpke, HpkePublicKey};

use super::{CryptoError, RootKey, Secret, Slot, Wrapped};
use crate::road::Authorized;
use crate::state::{Recipient, Vault, Wallet};

pub(crate) fn new_vault_key(
    root: &RootKey,
    wallet: &Wallet,
    name: &str,
) -> Result<Wrapped, CryptoError> {
    root.wrap(slot(wallet, name), &Secret::random()?)
}

/// Encrypts the vault's key to a recipient. Only the wallet's state holds a [`Recipient`].
pub(crate) fn release_vault_key(
    root: &RootKey,
    wallet: &Wallet,
    vault: &Vault,
    recipient: &Recipient,
    _: &Authorized,
) -> Result<SealedVaultKey, CryptoError> {
    let key = root.unwrap(slot(wallet, &vault.name), &vault.key)?;
    let public = HpkePublicKey(recipient.key.p256_point().ok_or(CryptoError)?.to_vec());
    let label = SealedVaultKey {
        wallet_id: wallet.id.to_string(),
        vault: vault.name.clone(),
        recipient: recipient.name.clone(),
        ..SealedVaultKey::default()
    };
    let (encapsulated, ciphertext) =
        HPKE.seal(&label.hpke_info(), &[], key.expose(), &public).map_err(|_| CryptoError)?;
    Ok(SealedVaultKey { encapsulated_key: encapsulated.0, ciphertext, ..label })
}

fn slot<'a>(wallet: &'a Wallet, name: &'a str) -> Slot<'a> {
    Slot::Vault { tenant: &wallet.tenant, wallet: wallet.id, name }
}
