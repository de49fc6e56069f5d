//! Parses and verifies a `TPMT_SIGNATURE`.

use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED, ECDSA_P384_SHA384_FIXED, RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY,
    RSA_PKCS1_2048_8192_SHA256, UnparsedPublicKey, VerificationAlgorithm,
};

use super::quote::Hash;
use super::reader::Reader;
use crate::Error;

const RSASSA: u16 = 0x0014;
const ECDSA: u16 = 0x0018;

pub(super) struct Signature {
    pub(super) hash: Hash,
    algorithm: &'static dyn VerificationAlgorithm,
    bytes: Vec<u8>,
}

impl Signature {
    pub(super) fn parse(marshalled: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new("TPM signature", marshalled);
        let scheme = reader.u16()?;
        let hash = Hash::read(&mut reader)?;
        let (algorithm, bytes): (&dyn VerificationAlgorithm, _) = match (scheme, hash) {
            (RSASSA, Hash::Sha1) => {
                (&RSA_PKCS1_2048_8192_SHA1_FOR_LEGACY_USE_ONLY, reader.sized()?.to_vec())
            }
            (RSASSA, Hash::Sha256) => (&RSA_PKCS1_2048_8192_SHA256, reader.sized()?.to_vec()),
            (ECDSA, Hash::Sha256) => (&ECDSA_P256_SHA256_FIXED, scalars(&mut reader, 32)?),
            (ECDSA, Hash::Sha384) => (&ECDSA_P384_SHA384_FIXED, scalars(&mut reader, 48)?),
            _ => {
                let found = format!("{scheme:#06x} with {hash:?}");
                return Err(Error::unsupported("TPM signature scheme", found));
            }
        };
        reader.finish()?;
        Ok(Self { hash, algorithm, bytes })
    }

    /// `key` is a SubjectPublicKeyInfo in DER.
    pub(super) fn verifies(&self, key: &[u8], message: &[u8]) -> bool {
        UnparsedPublicKey::new(self.algorithm, key).verify(message, &self.bytes).is_ok()
    }
}

/// R and S at `width` bytes each. A TPM may leave out their leading zeros.
fn scalars(reader: &mut Reader<'_>, width: usize) -> Result<Vec<u8>, Error> {
    let mut padded = Vec::new();
    for scalar in [reader.sized()?, reader.sized()?] {
        let too_long = || Error::malformed("TPM signature", "a scalar is too long for its curve");
        let zeros = width.checked_sub(scalar.len()).ok_or_else(too_long)?;
        padded.extend(std::iter::repeat_n(&0, zeros).chain(scalar));
    }
    Ok(padded)
}
