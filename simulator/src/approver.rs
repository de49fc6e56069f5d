//! A HAPP provider whose people approve whatever they are shown.

use std::path::Path;

use kcs_attestation::Hex;
use kcs_formats::UnixTime;
use kcs_formats::base64url::encode;
use kcs_formats::happ::{self, Intent, Level, Owner, Provider, SigningView};
use kcs_formats::jose::{Algorithm, KeySet};
use kcs_formats::json::{Field, Value};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::key::Key;
use crate::{Error, files, random};

const KID: &str = "approver";
const SCHEME: &str = "simulated";

/// Issues real consent credentials, which the enclave checks like any other provider's.
pub struct Approver {
    provider: Provider,
    key: Key,
    kid: String,
    pkcs8: Hex,
}

impl Approver {
    /// A provider with a new key.
    pub fn generate(issuer: &str, algorithm: Algorithm) -> Result<Self, Error> {
        Self::new(Stored { issuer: issuer.to_owned(), pkcs8: Hex(Key::generate(algorithm)?) })
    }

    /// The same key under another id, as a provider's next key has. [`Approver::save`] drops it.
    pub fn with_kid(self, kid: &str) -> Self {
        Self { kid: kid.to_owned(), ..self }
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
        let mut jwk = self.key.jwk();
        if let Some(members) = jwk.as_object_mut() {
            members.insert("kid".into(), self.kid.as_str().into());
        }
        jwk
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
        let header = json!({"alg": self.key.algorithm().as_str(), "typ": self.provider.typ, "kid": self.kid});
        let input = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        Ok(format!("{input}.{}", encode(self.key.sign(input.as_bytes())?)))
    }

    fn new(Stored { issuer, pkcs8 }: Stored) -> Result<Self, Error> {
        let key = Key::from_pkcs8(&pkcs8.0)?;
        let provider = Provider {
            issuer,
            typ: "HAPP-CC".to_owned(),
            signing_view: SigningView::Sdk,
            max_level: Level::Four,
            keys: KeySet::read(Field::root("key", &key.jwk()))?,
        };
        Ok(Self { provider, key, kid: KID.to_owned(), pkcs8 })
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    issuer: String,
    pkcs8: Hex,
}
