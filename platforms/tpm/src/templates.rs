//! The public areas of our objects. They are part of the stored formats: a changed primary
//! template gives another key, and a changed child template loads no stored blob.

use tss_esapi::attributes::ObjectAttributesBuilder;
use tss_esapi::interface_types::algorithm::{HashingAlgorithm, PublicAlgorithm};
use tss_esapi::interface_types::ecc::EccCurve;
use tss_esapi::structures::{
    Digest, EccParameter, EccPoint, EccScheme, HashScheme, KeyDerivationFunctionScheme,
    KeyedHashScheme, Public, PublicBuilder, PublicEccParameters, PublicKeyedHashParameters,
    Signature, SymmetricDefinitionObject,
};

use crate::Error;

const SCALAR_BYTES: usize = 32;
const UNCOMPRESSED: u8 = 4;

/// The parent of every blob, and the key that salts every session.
pub(crate) fn storage_key() -> Result<Public, Error> {
    let attributes = key().with_restricted(true).with_decrypt(true);
    let cipher = SymmetricDefinitionObject::AES_128_CFB;
    p256(attributes, cipher, EccScheme::Null, label("kcs storage key")?)
}

/// Being restricted, it signs no quote that the TPM did not make itself.
pub(crate) fn attestation_key() -> Result<Public, Error> {
    signing_key(key().with_restricted(true), label("kcs attestation key")?)
}

/// `point` is empty for a key that is yet to be made.
pub(crate) fn resident_key(point: &[u8]) -> Result<Public, Error> {
    let coordinates = point.get(1..).unwrap_or_default();
    let (x, y) = coordinates.split_at(coordinates.len() / 2);
    signing_key(key(), EccPoint::new(x.try_into()?, y.try_into()?))
}

/// Without `userWithAuth`, so only `policy` opens it and an empty password does not.
pub(crate) fn sealed_data(policy: Digest, unique: Digest) -> Result<Public, Error> {
    let public = PublicBuilder::new()
        .with_public_algorithm(PublicAlgorithm::KeyedHash)
        .with_name_hashing_algorithm(HashingAlgorithm::Sha256)
        .with_object_attributes(object().with_admin_with_policy(true).build()?)
        .with_auth_policy(policy)
        .with_keyed_hash_parameters(PublicKeyedHashParameters::new(KeyedHashScheme::Null))
        .with_keyed_hash_unique_identifier(unique);
    Ok(public.build()?)
}

/// The uncompressed point of a P-256 key.
pub(crate) fn point(public: &Public) -> Result<Vec<u8>, Error> {
    let Public::Ecc { unique, .. } = public else {
        return Err(Error::Answer("a key of the wrong type"));
    };
    Ok([&[UNCOMPRESSED][..], &padded([unique.x(), unique.y()])?].concat())
}

/// `r` and `s` of a P-256 signature.
pub(crate) fn scalars(signature: &Signature) -> Result<[u8; 2 * SCALAR_BYTES], Error> {
    let Signature::EcDsa(signature) = signature else {
        return Err(Error::Answer("a signature of the wrong type"));
    };
    padded([signature.signature_r(), signature.signature_s()])
}

/// A TPM may leave out leading zeros.
fn padded(numbers: [&EccParameter; 2]) -> Result<[u8; 2 * SCALAR_BYTES], Error> {
    let mut both = [0; 2 * SCALAR_BYTES];
    for (half, number) in both.chunks_mut(SCALAR_BYTES).zip(numbers) {
        let zeros = SCALAR_BYTES.checked_sub(number.len());
        let digits = zeros.and_then(|zeros| half.get_mut(zeros..));
        digits.ok_or(Error::Answer("a number too long for P-256"))?.copy_from_slice(number);
    }
    Ok(both)
}

/// Nothing here has a guessable password, and without `noDA` each power cut counts as a guess.
fn object() -> ObjectAttributesBuilder {
    ObjectAttributesBuilder::new().with_fixed_tpm(true).with_fixed_parent(true).with_no_da(true)
}

fn key() -> ObjectAttributesBuilder {
    object().with_sensitive_data_origin(true).with_user_with_auth(true)
}

/// Sets a primary key apart from those that other software derives from the same seed.
fn label(text: &str) -> Result<EccPoint, Error> {
    Ok(EccPoint::new(text.as_bytes().try_into()?, EccParameter::default()))
}

fn signing_key(attributes: ObjectAttributesBuilder, unique: EccPoint) -> Result<Public, Error> {
    let scheme = EccScheme::EcDsa(HashScheme::new(HashingAlgorithm::Sha256));
    p256(attributes.with_sign_encrypt(true), SymmetricDefinitionObject::Null, scheme, unique)
}

fn p256(
    attributes: ObjectAttributesBuilder,
    cipher: SymmetricDefinitionObject,
    scheme: EccScheme,
    unique: EccPoint,
) -> Result<Public, Error> {
    let kdf = KeyDerivationFunctionScheme::Null;
    Ok(Public::Ecc {
        object_attributes: attributes.build()?,
        name_hashing_algorithm: HashingAlgorithm::Sha256,
        auth_policy: Digest::default(),
        parameters: PublicEccParameters::new(cipher, scheme, EccCurve::NistP256, kdf),
        unique,
    })
}
