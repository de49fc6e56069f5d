//! The Ed25519 keys of OAP. They sign only what `kcs_formats::oap` builds, and nothing else uses them.

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use kcs_formats::Refusal;
use kcs_formats::oap::{Key, Operator, Party, Unsigned};
use kcs_policies::Tenant;
use kcs_proto::ledger::StoredKey;

use super::{KeyError, Keychain, RootKeys, Secret, Slot};
use crate::road::Authorized;
use crate::state::Wallet;

/// A tenant as wallet operator.
pub(crate) struct OapOperator {
    pub(crate) public: Operator,
    /// Signed, and made from the policy alone.
    pub(crate) wallet_json: String,
    key: Ed25519KeyPair,
}

impl OapOperator {
    /// The key derives from the epoch's root, so every node has it and a retired image does not.
    pub(crate) fn new(tenant: &Tenant, roots: &RootKeys, generation: u32) -> Result<Self, Refusal> {
        let key =
            pair(&roots.get(generation)?.derive("kcs oap operator", &[tenant.id.as_bytes()])?)?;
        let public = Operator::new(&tenant.issuer, public_key(&key)?);
        let wallet_json = public.wallet_json(&tenant.oap, &|it| Ok(sign(&key, it)))?.to_string();
        Ok(Self { public, wallet_json, key })
    }
}

impl Keychain {
    pub(crate) fn add_oap_key(
        &mut self,
        wallet: &Wallet,
        party: Party,
    ) -> Result<StoredKey, KeyError> {
        let seed = Secret::random()?;
        let public_key = public_key(&pair(&seed)?)?.0.into();
        Ok(StoredKey {
            public_key,
            secret: self.add(slot(wallet, party), &seed)?,
            resident: Vec::new(),
        })
    }

    pub(crate) fn sign_oap(
        &self,
        object: &Unsigned,
        wallet: &Wallet,
        operator: &OapOperator,
        _: &Authorized,
    ) -> Result<Vec<u8>, KeyError> {
        if object.party() == Party::Operator {
            return Ok(sign(&operator.key, object));
        }
        let stored = wallet.oap.key(object.party()).ok_or(KeyError::Altered)?;
        Ok(sign(&pair(&self.open(slot(wallet, object.party()), &stored.secret)?)?, object))
    }
}

fn slot(wallet: &Wallet, party: Party) -> Slot<'_> {
    let name = if party == Party::Principal { "principal" } else { "agent" };
    Slot::Oap { tenant: &wallet.tenant, wallet: wallet.id, name }
}

fn pair(seed: &Secret) -> Result<Ed25519KeyPair, KeyError> {
    Ok(Ed25519KeyPair::from_seed_unchecked(seed.expose())?)
}

fn public_key(pair: &Ed25519KeyPair) -> Result<Key, KeyError> {
    pair.public_key().as_ref().try_into().map(Key).map_err(|_| KeyError::Crypto)
}

fn sign(key: &Ed25519KeyPair, object: &Unsigned) -> Vec<u8> {
    key.sign(object.signing_input()).as_ref().to_vec()
}
