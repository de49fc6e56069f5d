//! Public keys as JWKs (RFC 7517).

use aws_lc_rs::signature::{self, ParsedPublicKey, RsaPublicKeyComponents, UnparsedPublicKey};
use serde_json::Value;

use crate::json::{Field, Object};
use crate::text::quoted;
use crate::{Code, Digest, Refusal, base64url};

/// The keys that one party signs with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeySet(Vec<Jwk>);

impl KeySet {
    /// Reads a JWKS, or a single JWK as a set of one.
    pub fn read(field: Field<'_>) -> Result<Self, Refusal> {
        let Some(list) = field.clone().object()?.optional("keys") else {
            return Ok(Self(vec![Jwk::read(field)?]));
        };
        let mut keys: Vec<Jwk> = Vec::new();
        for item in list.items(1..=64)? {
            let jwk = Jwk::read(item)?;
            if keys.iter().any(|other| other.kid == jwk.kid) {
                return Err(list.must_be("keys that each have their own kid"));
            }
            keys.push(jwk);
        }
        Ok(Self(keys))
    }

    /// The key that a header's `kid` names, or the only key if it names none.
    pub fn select(&self, kid: Option<&str>) -> Option<&PublicKey> {
        match (kid, self.0.as_slice()) {
            (None, [only]) => Some(&only.key),
            (None, _) => None,
            (Some(_), keys) => {
                keys.iter().find(|jwk| jwk.kid.as_deref() == kid).map(|jwk| &jwk.key)
            }
        }
    }

    /// The keys.
    pub fn keys(&self) -> &[Jwk] {
        &self.0
    }
}

/// A public key and its id.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Jwk {
    /// The `kid` member.
    pub kid: Option<String>,
    /// The key.
    pub key: PublicKey,
}

impl Jwk {
    /// Reads a public JWK. One with a private part is refused, since it was put here by mistake.
    pub fn read(field: Field<'_>) -> Result<Self, Refusal> {
        let jwk = field.clone().object()?;
        if jwk.optional("d").is_some() {
            return Err(field.must_be("a public key, without the member d"));
        }
        Self::read_public_part(&jwk)
    }

    /// Reads the public members of a JWK, and leaves any others alone.
    pub fn read_public_part(jwk: &Object<'_>) -> Result<Self, Refusal> {
        let kid = jwk.read_optional("kid", |kid| kid.text(1..=256))?;
        Ok(Self { kid: kid.map(str::to_owned), key: PublicKey::read(jwk)? })
    }

    /// The JWK of a signing key, with its `kid`, `alg` and `use`.
    pub fn to_json(&self) -> Value {
        let mut jwk = self.key.to_json();
        if let Some(members) = jwk.as_object_mut() {
            members.extend(self.kid.as_deref().map(|kid| ("kid".into(), kid.into())));
            members.insert("alg".into(), self.key.algorithm().as_str().into());
            members.insert("use".into(), "sig".into());
        }
        jwk
    }
}

/// A well-formed public key. Each kind of key verifies one algorithm and no other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKey(Material);

#[derive(Clone, Debug, PartialEq, Eq)]
enum Material {
    P256([u8; 65]),
    Ed25519([u8; 32]),
    Rsa { n: Vec<u8>, e: Vec<u8> },
}

impl PublicKey {
    /// Takes an uncompressed SEC 1 point, if it is on P-256.
    pub fn from_p256_point(point: &[u8]) -> Option<Self> {
        let point @ [4, ..]: [u8; 65] = point.try_into().ok()? else {
            return None;
        };
        ParsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, point).ok()?;
        Some(Self(Material::P256(point)))
    }

    /// Takes back what [`PublicKey::p256_point`] gave, and does not check the curve again.
    pub fn from_stored_p256_point(point: &[u8]) -> Option<Self> {
        point.try_into().ok().map(Material::P256).map(Self)
    }

    /// The uncompressed SEC 1 point, if this is a P-256 key.
    pub fn p256_point(&self) -> Option<&[u8; 65]> {
        match &self.0 {
            Material::P256(point) => Some(point),
            _ => None,
        }
    }

    /// The algorithm that this key verifies.
    pub fn algorithm(&self) -> Algorithm {
        match self.0 {
            Material::P256(_) => Algorithm::Es256,
            Material::Ed25519(_) => Algorithm::EdDsa,
            Material::Rsa { .. } => Algorithm::Rs256,
        }
    }

    /// The RFC 7638 thumbprint.
    pub fn thumbprint(&self) -> Digest {
        let members = self.members().into_iter();
        let members = members.map(|(name, value)| ["\"", name, "\":\"", &value, "\""].concat());
        Digest::of(["{", &members.collect::<Vec<_>>().join(","), "}"].concat())
    }

    /// The required members alone.
    pub fn to_json(&self) -> Value {
        self.members().into_iter().collect()
    }

    /// In the order that a thumbprint needs. None has a character that JSON escapes.
    fn members(&self) -> Vec<(&'static str, String)> {
        use base64url::encode;
        match &self.0 {
            Material::P256([_, coordinates @ ..]) => {
                let (x, y) = coordinates.split_at(32);
                vec![
                    ("crv", "P-256".into()),
                    ("kty", "EC".into()),
                    ("x", encode(x)),
                    ("y", encode(y)),
                ]
            }
            Material::Ed25519(x) => {
                vec![("crv", "Ed25519".into()), ("kty", "OKP".into()), ("x", encode(x))]
            }
            Material::Rsa { n, e } => {
                vec![("e", encode(e)), ("kty", "RSA".into()), ("n", encode(n))]
            }
        }
    }

    pub(crate) fn verifies(&self, message: &[u8], signed: &[u8]) -> bool {
        match &self.0 {
            Material::P256(point) => {
                UnparsedPublicKey::new(&signature::ECDSA_P256_SHA256_FIXED, point)
                    .verify(message, signed)
            }
            Material::Ed25519(x) => {
                UnparsedPublicKey::new(&signature::ED25519, x).verify(message, signed)
            }
            Material::Rsa { n, e } => RsaPublicKeyComponents { n, e }.verify(
                &signature::RSA_PKCS1_2048_8192_SHA256,
                message,
                signed,
            ),
        }
        .is_ok()
    }

    fn read(jwk: &Object<'_>) -> Result<Self, Refusal> {
        let coordinate =
            |name| jwk.get(name)?.parse("32 bytes in base64url", base64url::decode_array::<32>);
        let kind = jwk.get("kty")?.str()?;
        match (kind, jwk.read_optional("crv", |curve| curve.str())?) {
            ("EC", Some("P-256")) => {
                let point = [&[4][..], &coordinate("x")?, &coordinate("y")?].concat();
                Self::from_p256_point(&point).ok_or_else(|| {
                    Refusal::new(
                        Code::Malformed,
                        "key",
                        format!("{} is not a point on P-256", jwk.path()),
                    )
                })
            }
            ("OKP", Some("Ed25519")) => Ok(Self(Material::Ed25519(coordinate("x")?))),
            ("RSA", None) => Ok(Self(Material::Rsa {
                n: jwk.get("n")?.parse("a modulus of 2048 to 8192 bits", |n| {
                    unsigned_integer(n).filter(|n| (256..=1024).contains(&n.len()))
                })?,
                e: jwk.get("e")?.parse("an exponent in base64url", unsigned_integer)?,
            })),
            (_, curve) => {
                let message = format!(
                    "{} has kty {} and crv {}; only EC P-256, OKP Ed25519 and RSA are supported",
                    jwk.path(),
                    quoted(kind),
                    quoted(curve.unwrap_or_default())
                );
                Err(Refusal::new(Code::Unsupported, "key", message))
            }
        }
    }
}

/// Some libraries write a leading zero byte, which is no part of the number.
fn unsigned_integer(text: &str) -> Option<Vec<u8>> {
    let bytes = base64url::decode(text)?.into_iter();
    Some(bytes.skip_while(|&byte| byte == 0).collect::<Vec<_>>()).filter(|bytes| !bytes.is_empty())
}

/// The signature algorithms that KCS verifies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    /// ECDSA on P-256 with SHA-256.
    Es256,
    /// Ed25519.
    EdDsa,
    /// RSASSA-PKCS1-v1_5 with SHA-256.
    Rs256,
}

impl Algorithm {
    /// The value of `alg`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Es256 => "ES256",
            Self::EdDsa => "EdDSA",
            Self::Rs256 => "RS256",
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn ed25519(kid: &str) -> Value {
        json!({"kty": "OKP", "crv": "Ed25519", "x": base64url::encode([9; 32]), "kid": kid})
    }

    fn read(value: &Value) -> Result<KeySet, Refusal> {
        KeySet::read(Field::root("jwks", value))
    }

    #[test]
    fn a_key_is_selected_by_kid_or_by_being_alone() {
        let one = read(&ed25519("a")).unwrap();
        assert!(one.select(None).is_some());
        assert!(one.select(Some("b")).is_none());
        let two = read(&json!({"keys": [ed25519("a"), ed25519("b")]})).unwrap();
        assert!(two.select(None).is_none());
        assert!(two.select(Some("b")).is_some());
    }

    #[test]
    fn a_thumbprint_hashes_the_canonical_form_of_the_required_members() {
        let rsa = Material::Rsa { n: vec![255; 256], e: vec![1, 0, 1] };
        for key in [Material::P256([4; 65]), Material::Ed25519([9; 32]), rsa].map(PublicKey) {
            assert_eq!(Ok(key.thumbprint()), crate::json::hash(&key.to_json()));
        }
    }

    #[test]
    fn bad_keys_are_refused_with_their_cause() {
        let zero = base64url::encode([0; 32]);
        for (jwk, cause) in [
            (json!({"kty": "EC", "crv": "P-256", "x": zero, "y": zero}), "not a point"),
            (json!({"kty": "EC", "crv": "P-384"}), "crv \"P-384\""),
            (json!({"kty": "oct", "k": zero}), "kty \"oct\""),
            (json!({"kty": "RSA", "n": base64url::encode([255; 128]), "e": "AQAB"}), "2048"),
            (json!({"kty": "OKP", "d": zero}), "a public key"),
            (json!({"keys": [ed25519("a"), ed25519("a")]}), "own kid"),
        ] {
            let refusal = read(&jwk).unwrap_err();
            assert!(refusal.message().contains(cause), "{refusal}");
        }
    }
}
