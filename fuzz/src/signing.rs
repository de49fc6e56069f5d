//! Fixed keys that sign whatever the fuzzer makes, so that it gets past the signature checks.

use std::sync::LazyLock;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, EcdsaSigningAlgorithm, Ed25519KeyPair, KeyPair,
};
use kcs_formats::jose::{KeySet, PublicKey, Unsigned};
use kcs_formats::json::Field;
use kcs_formats::{Digest, base64url};
use serde_json::{Value, json};

pub static ISSUER: LazyLock<Key> = LazyLock::new(|| Key::new(1));
pub static USER: LazyLock<Key> = LazyLock::new(|| Key::new(2));
pub static AGENT: LazyLock<Key> = LazyLock::new(|| Key::new(3));
pub static ED25519: LazyLock<Ed25519KeyPair> = LazyLock::new(|| ed25519(4));

/// An ES256 key.
pub struct Key(EcdsaKeyPair);

impl Key {
    fn new(seed: u8) -> Self {
        Self(p256(&ECDSA_P256_SHA256_FIXED_SIGNING, seed))
    }

    pub fn public(&self) -> PublicKey {
        PublicKey::from_p256_point(self.0.public_key().as_ref()).unwrap()
    }

    pub fn jwk(&self) -> Value {
        self.public().to_json()
    }

    pub fn key_set(&self) -> KeySet {
        KeySet::read(Field::root("key", &self.jwk())).unwrap()
    }

    pub fn signature(&self, message: &[u8]) -> Vec<u8> {
        self.0.sign(&SystemRandom::new(), message).unwrap().as_ref().to_vec()
    }

    pub fn sign<K>(&self, token: Unsigned<K>) -> String {
        let signature = self.signature(token.signing_input());
        token.with_signature(&signature)
    }

    /// Signs `{"header": .., "claims": ..}`, with [`ED25519`] if the header asks for that.
    pub fn jws(&self, opened: &Value) -> String {
        let input = ["header", "claims"].map(|part| encode(&opened[part])).join(".");
        let signature = match opened["header"]["alg"].as_str() {
            Some("EdDSA") => ED25519.sign(input.as_bytes()).as_ref().to_vec(),
            _ => self.signature(input.as_bytes()),
        };
        format!("{input}.{}", base64url::encode(signature))
    }

    /// Signs what [`open`] gives, as the layer that follows `parent`.
    pub fn sd_jwt(&self, opened: &Value, parent: &str) -> String {
        let mut digests = vec![hash(parent)];
        let mut disclosures = String::new();
        for disclosure in opened["disclosures"].as_array().into_iter().flatten() {
            let disclosure = encode(&resolve(disclosure, &digests));
            digests.push(hash(&disclosure));
            disclosures += &(disclosure + "~");
        }
        let claims = resolve(&opened["claims"], &digests);
        self.jws(&json!({"header": opened["header"], "claims": claims})) + "~" + &disclosures
    }
}

/// A JWS or SD-JWT as plain JSON, which can be changed and signed again.
///
/// `"#0"` stands for the hash of `parent`, and `"#n"` for that of the nth disclosure.
pub fn open(token: &str, parent: &str) -> Option<Value> {
    let mut parts = token.split_terminator('~');
    let mut jws = parts.next()?.split('.').map(decode);
    let mut disclosures =
        parts.map(|it| Some((hash(it), decode(it)?))).collect::<Option<Vec<_>>>()?;
    // A disclosure must follow those that it names.
    let mut ordered = Vec::new();
    while let Some(index) = disclosures.iter().position(|(_, value)| {
        let text = value.to_string();
        disclosures.iter().all(|(digest, _)| !text.contains(digest))
    }) {
        ordered.push(disclosures.remove(index));
    }
    let (digests, values): (Vec<_>, Vec<_>) = ordered.into_iter().unzip();
    let opened = json!({"header": jws.next()??, "claims": jws.next()??, "disclosures": values});
    let digests = [hash(parent)].into_iter().chain(digests).enumerate();
    let text =
        digests.fold(opened.to_string(), |text, (n, it)| text.replace(&it, &format!("#{n}")));
    crate::value(text.as_bytes())
}

pub fn ed25519(seed: u8) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap()
}

pub fn p256(algorithm: &'static EcdsaSigningAlgorithm, seed: u8) -> EcdsaKeyPair {
    // An ECPrivateKey of RFC 5915: the version, the scalar and the curve's name.
    let start = b"\x30\x31\x02\x01\x01\x04\x20";
    let der = [&start[..], &[seed; 32], b"\xa0\x0a\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07"];
    EcdsaKeyPair::from_private_key_der(algorithm, &der.concat()).unwrap()
}

fn resolve(value: &Value, digests: &[String]) -> Value {
    match value {
        Value::String(text) => {
            let number = text.strip_prefix('#').and_then(|it| it.parse::<usize>().ok());
            number.and_then(|number| digests.get(number)).unwrap_or(text).as_str().into()
        }
        Value::Array(items) => items.iter().map(|item| resolve(item, digests)).collect(),
        Value::Object(members) => members.iter().map(|(k, v)| (k, resolve(v, digests))).collect(),
        other => other.clone(),
    }
}

fn hash(text: &str) -> String {
    Digest::of(text).to_base64url()
}

fn encode(value: &Value) -> String {
    base64url::encode(value.to_string())
}

fn decode(part: &str) -> Option<Value> {
    crate::value(&base64url::decode(part)?)
}
