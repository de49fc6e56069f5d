//! The people and rails around an OAP payment.

use std::path::Path;

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use kcs_formats::json::{self, Field, Value};
use kcs_formats::oap::{Did, Key};
use kcs_formats::{Digest, base64url};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::{Error, files, random};

/// A principal, a provider, a payment tool, a rail or another operator. It signs whatever it is given.
pub struct OapParty {
    pair: Ed25519KeyPair,
    key: Key,
}

#[derive(Serialize, Deserialize)]
struct SeedFile {
    version: u32,
    seed: String,
}

impl OapParty {
    /// The name of the party that `kcs dev` pins as a rail.
    pub const RAIL: &str = "rail";

    /// The party called `name`. All derive from the file at `path`, which is made if need be.
    pub fn open(path: &Path, name: &str) -> Result<Self, Error> {
        if !path.exists() {
            files::save(path, &SeedFile { version: 1, seed: base64url::encode(random::<32>()?) })?;
        }
        match files::load(path)? {
            SeedFile { version: 1, seed } => Self::derive(&seed, name),
            _ => Err(Error::file(path, "version must be 1")),
        }
    }

    /// The same `seed` and `name` always give the same party.
    pub fn derive(seed: &str, name: &str) -> Result<Self, Error> {
        let seed = Digest::of_parts("kcs simulated party", &[seed.as_bytes(), name.as_bytes()]);
        let pair = Ed25519KeyPair::from_seed_unchecked(&seed.0)?;
        let key = Key(pair.public_key().as_ref().try_into().map_err(|_| Error::Crypto)?);
        Ok(Self { pair, key })
    }

    /// Its `did:key`.
    pub fn did(&self) -> Did {
        self.key.did()
    }

    /// `object` with this party's signature, in the member that its kind of object has for one.
    pub fn sign(&self, object: &Value) -> Result<Value, Error> {
        let mut members = Field::root("the document", object).object()?.members().clone();
        let has = |name| members.contains_key(name);
        let member = match () {
            () if has("receipt_chain_tip") => "agent_signature",
            () if has("notice_id") || has("session_id") && !has("confirmation_id") => "signature",
            () => "signatures",
        };
        let earlier = members.shift_remove(member);
        let signature = self.pair.sign(json::canonical(&members.clone().into())?.as_bytes());
        let value = base64url::encode(signature);
        let entry = json!({"by": self.did(), "alg": "EdDSA", "value": value});
        let signed = match (member, earlier) {
            ("signatures", Some(Value::Array(others))) => {
                others.into_iter().chain([entry]).collect()
            }
            ("signatures", _) => json!([entry]),
            ("agent_signature", _) => json!({"alg": "EdDSA", "value": value}),
            _ => entry,
        };
        members.insert(member.to_owned(), signed);
        Ok(members.into())
    }
}
