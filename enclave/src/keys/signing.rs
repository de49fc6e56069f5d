//! P-256 keys. A key's type says which tokens it may sign.

use std::marker::PhantomData;

use aws_lc_rs::encoding::AsBigEndian;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use kcs_formats::jose::{Agent, Issuer, Jwk, PublicKey, Unsigned};
use kcs_formats::json::Object;
use kcs_formats::{Code, Refusal, base64url};
use kcs_proto::ledger::{StoredKey, TenantKeys};
use zeroize::Zeroizing;

use super::{CryptoError, RootKey, Secret, Slot, Wrapped};
use crate::road::Authorized;
use crate::state::{AgentKey, Wallet, WalletId};

/// A key that is not yet stored. It can be wrapped, and nothing else.
pub(crate) struct NewKey {
    pair: EcdsaKeyPair,
    public: PublicKey,
}

impl NewKey {
    pub(crate) fn generate() -> Result<Self, CryptoError> {
        let pair = EcdsaKeyPair::generate(&ES256)?;
        let public = PublicKey::from_p256_point(pair.public_key().as_ref()).ok_or(CryptoError)?;
        Ok(Self { pair, public })
    }

    /// Reads the private part of `jwk`, whose public part is `public`.
    pub(crate) fn import(jwk: &Object<'_>, public: PublicKey) -> Result<Self, Refusal> {
        let point = public.p256_point().ok_or_else(|| {
            Refusal::new(Code::Unsupported, "key", "an agent key must be a P-256 key")
        })?;
        let scalar = Zeroizing::new(base64url::decode(jwk.get("d")?.str()?).unwrap_or_default());
        let pair = EcdsaKeyPair::from_private_key_and_public_key(&ES256, &scalar, point);
        let pair = pair.map_err(|_| {
            Refusal::new(Code::Malformed, "key", "jwk.d is not the private key of jwk.x and jwk.y")
        })?;
        Ok(Self { pair, public })
    }

    pub(crate) fn public(&self) -> &PublicKey {
        &self.public
    }

    pub(crate) fn wrap(&self, root: &RootKey, slot: Slot<'_>) -> Result<StoredKey, CryptoError> {
        let scalar = Secret::from_slice(self.pair.private_key().as_be_bytes()?.as_ref())?;
        let public_key = self.pair.public_key().as_ref().to_vec();
        Ok(StoredKey { public_key, wrapped: root.wrap(slot, &scalar)?.0 })
    }
}

/// A key that signs tokens of kind `K`, for an operation that has been authorized.
pub(crate) struct SigningKey<K> {
    pair: EcdsaKeyPair,
    kind: PhantomData<fn(K)>,
}

impl SigningKey<Agent> {
    pub(crate) fn of_agent(
        root: &RootKey,
        wallet: &Wallet,
        key: &AgentKey,
    ) -> Result<Self, CryptoError> {
        let slot = Slot::Agent { tenant: &wallet.tenant, wallet: wallet.id, kid: &key.kid };
        let (wrapped, point) = key.private().zip(key.public.p256_point()).ok_or(CryptoError)?;
        Ok(Self { pair: open(root, slot, wrapped, point)?, kind: PhantomData })
    }
}

impl<K> SigningKey<K> {
    pub(crate) fn sign(&self, token: Unsigned<K>, _: &Authorized) -> Result<String, CryptoError> {
        let signature = self.pair.sign(&SystemRandom::new(), token.signing_input())?;
        Ok(token.with_signature(signature.as_ref()))
    }
}

/// The secrets of one tenant.
pub(crate) struct TenantKeyring {
    pub(crate) issuer: SigningKey<Issuer>,
    pub(crate) kid: String,
    public: PublicKey,
    pairwise: Secret,
}

impl TenantKeyring {
    pub(crate) fn generate(root: &RootKey, tenant: &str) -> Result<TenantKeys, CryptoError> {
        let key = NewKey::generate()?;
        let kid = key.public.thumbprint().to_base64url();
        Ok(TenantKeys {
            tenant: tenant.to_owned(),
            issuer_key: Some(key.wrap(root, Slot::Issuer { tenant, kid: &kid })?),
            wrapped_pairwise_secret: root.wrap(Slot::Pairwise { tenant }, &Secret::random()?)?.0,
        })
    }

    pub(crate) fn open(root: &RootKey, stored: TenantKeys) -> Result<Self, CryptoError> {
        let (tenant, key) = (&stored.tenant, stored.issuer_key.ok_or(CryptoError)?);
        let public = PublicKey::from_p256_point(&key.public_key).ok_or(CryptoError)?;
        let kid = public.thumbprint().to_base64url();
        let slot = Slot::Issuer { tenant, kid: &kid };
        let pair = open(root, slot, &Wrapped(key.wrapped), &key.public_key)?;
        let pairwise =
            root.unwrap(Slot::Pairwise { tenant }, &Wrapped(stored.wrapped_pairwise_secret))?;
        Ok(Self { issuer: SigningKey { pair, kind: PhantomData }, kid, public, pairwise })
    }

    pub(crate) fn jwks(&self) -> String {
        let jwk = Jwk { kid: Some(self.kid.clone()), key: self.public.clone() };
        serde_json::json!({"keys": [jwk.to_json()]}).to_string()
    }

    /// How `audience` knows the wallet's owner. Two audiences cannot link their ids.
    pub(crate) fn owner_id(&self, wallet: WalletId, audience: &str) -> String {
        use aws_lc_rs::hmac;

        let key = hmac::Key::new(hmac::HMAC_SHA256, self.pairwise.expose());
        base64url::encode(hmac::sign(&key, &[wallet.as_bytes(), audience.as_bytes()].concat()))
    }
}

/// The key of the service CA, in the form that signs certificates.
pub(crate) fn service_ca_key(
    root: &RootKey,
    key: &StoredKey,
) -> Result<rcgen::KeyPair, CryptoError> {
    let pair = open(root, Slot::ServiceCa, &Wrapped(key.wrapped.clone()), &key.public_key)?;
    rcgen::KeyPair::try_from(pair.to_pkcs8v1()?.as_ref()).map_err(|_| CryptoError)
}

fn open(
    root: &RootKey,
    slot: Slot<'_>,
    wrapped: &Wrapped,
    point: &[u8],
) -> Result<EcdsaKeyPair, CryptoError> {
    let scalar = root.unwrap(slot, wrapped)?;
    Ok(EcdsaKeyPair::from_private_key_and_public_key(&ES256, scalar.expose(), point)?)
}
