//! A HAPP provider whose people approve whatever they are shown.

use std::path::Path;

use aws_lc_rs::encoding::AsDer;
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::{self, KeySize};
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, Ed25519KeyPair, KeyPair,
    RSA_PKCS1_SHA256,
};
use kcs_attestation::Hex;
use kcs_formats::UnixTime;
use kcs_formats::base64url::encode;
use kcs_formats::happ::{self, Intent, Level, Owner, Provider, SigningView};
use kcs_formats::jose::{Algorithm, KeySet, PublicKey};
use kcs_formats::json::{Field, Value};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Error, files, random};

const KID: &str = "approver";
const SCHEME: &str = "simulated";

/// Issues real consent credentials, which the enclave checks like any other provider's.
pub struct Approver {
    provider: Provider,
    key: Key,
    pkcs8: Hex,
}

impl Approver {
    /// A provider with a new key.
    pub fn generate(issuer: &str, algorithm: Algorithm) -> Result<Self, Error> {
        let pkcs8 = match algorithm {
            Algorithm::Es256 => EcdsaKeyPair::generate(&ES256)?.to_pkcs8v1()?.as_ref().to_vec(),
            Algorithm::EdDsa => Ed25519KeyPair::generate()?.to_pkcs8v1()?.as_ref().to_vec(),
            Algorithm::Rs256 => {
                rsa::KeyPair::generate(KeySize::Rsa2048)?.as_der()?.as_ref().to_vec()
            }
        };
        Self::new(Stored { issuer: issuer.to_owned(), pkcs8: Hex(pkcs8) })
    }

    /// Reads what [`Approver::save`] wrote.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Self::new(files::load(path)?)
    }

    /// Writes the provider's name and private key.
    pub fn save(&self, path: &Path) -> Result<(), Error> {
        files::save(
            path,
            &Stored { issuer: self.provider.issuer.clone(), pkcs8: self.pkcs8.clone() },
        )
    }

    /// The table that makes a tenant trust this provider, given the path of [`Approver::jwk`].
    pub fn policy_entry(&self, keys_path: &str) -> String {
        let Provider { issuer, typ, signing_view, max_level, .. } = &self.provider;
        let signing_view = signing_view.as_str();
        format!(
            "[[approval_providers]]\nissuer = {issuer:?}\ntyp = {typ:?}\n\
             signing_view = {signing_view:?}\nmax_level = \"{max_level}\"\nkeys = {keys_path:?}\n"
        )
    }

    /// The provider's public key.
    pub fn jwk(&self) -> Value {
        self.key.jwk()
    }

    /// How this provider identifies `person`.
    pub fn owner(&self, person: &str) -> Result<Owner, Error> {
        let subject = json!({"person": person}).to_string();
        Ok(Owner::new(&self.provider.issuer, SCHEME, subject.as_bytes())?)
    }

    /// The credential that says `person` approved `intent`, at the moment it was issued.
    pub fn approve(&self, intent: &str, person: &str, level: Level) -> Result<String, Error> {
        let intent = Intent::parse(intent.as_bytes())?;
        self.sign(&self.claims(&intent, person, level, intent.issued_at())?)
    }

    /// The claims of a credential, for tests that alter them before [`Approver::sign`].
    pub fn claims(
        &self,
        intent: &Intent,
        person: &str,
        level: Level,
        now: UnixTime,
    ) -> Result<Value, Error> {
        let id = uuid::Builder::from_random_bytes(random()?).into_uuid();
        Ok(happ::credential_claims(intent, &self.provider, &self.owner(person)?, level, id, now))
    }

    /// A credential with these claims.
    pub fn sign(&self, claims: &Value) -> Result<String, Error> {
        let header =
            json!({"alg": self.key.algorithm().as_str(), "typ": self.provider.typ, "kid": KID});
        let input = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        Ok(format!("{input}.{}", encode(self.key.sign(input.as_bytes())?)))
    }

    fn new(Stored { issuer, pkcs8 }: Stored) -> Result<Self, Error> {
        let key = (EcdsaKeyPair::from_pkcs8(&ES256, &pkcs8.0).map(Key::Es256))
            .or_else(|_| Ed25519KeyPair::from_pkcs8(&pkcs8.0).map(Key::EdDsa))
            .or_else(|_| rsa::KeyPair::from_pkcs8(&pkcs8.0).map(Key::Rs256))?;
        let provider = Provider {
            issuer,
            typ: "HAPP-CC".to_owned(),
            signing_view: SigningView::Sdk,
            max_level: Level::Four,
            keys: KeySet::read(Field::root("key", &key.jwk()))?,
        };
        Ok(Self { provider, key, pkcs8 })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    issuer: String,
    pkcs8: Hex,
}

enum Key {
    Es256(EcdsaKeyPair),
    EdDsa(Ed25519KeyPair),
    Rs256(rsa::KeyPair),
}

impl Key {
    fn algorithm(&self) -> Algorithm {
        match self {
            Self::Es256(_) => Algorithm::Es256,
            Self::EdDsa(_) => Algorithm::EdDsa,
            Self::Rs256(_) => Algorithm::Rs256,
        }
    }

    fn jwk(&self) -> Value {
        let mut jwk = match self {
            Self::Es256(pair) => PublicKey::from_p256_point(pair.public_key().as_ref())
                .map(|key| key.to_json())
                .unwrap_or_default(),
            Self::EdDsa(pair) => {
                json!({"kty": "OKP", "crv": "Ed25519", "x": encode(pair.public_key())})
            }
            Self::Rs256(pair) => {
                let public = rsa::PublicKeyComponents::<Vec<u8>>::from(pair.public_key());
                json!({"kty": "RSA", "n": encode(public.n), "e": encode(public.e)})
            }
        };
        if let Some(members) = jwk.as_object_mut() {
            members.insert("kid".into(), KID.into());
        }
        jwk
    }

    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, Error> {
        let random = SystemRandom::new();
        Ok(match self {
            Self::Es256(pair) => pair.sign(&random, message)?.as_ref().to_vec(),
            Self::EdDsa(pair) => pair.sign(message).as_ref().to_vec(),
            Self::Rs256(pair) => {
                let mut signature = vec![0; pair.public_modulus_len()];
                pair.sign(&RSA_PKCS1_SHA256, &random, message, &mut signature)?;
                signature
            }
        })
    }
}
