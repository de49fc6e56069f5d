//! A sealed secret: a version, two bytes of length and the data key as KMS wraps it, a nonce, and
//! the secret under that key with AES-256-GCM.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::error::Unspecified;
use zeroize::Zeroizing;

use crate::kms::DataKey;

const VERSION: u8 = 1;
const LABEL: &[u8] = b"kcs nitro seal v1\0";
/// The most that KMS takes as a `CiphertextBlob`.
const MAX_WRAPPED_KEY_BYTES: usize = 6144;

pub(crate) fn seal(key: &DataKey, wrapped_key: &[u8], secret: &[u8]) -> Result<Vec<u8>, Error> {
    let length = u16::try_from(wrapped_key.len()).map_err(|_| Error::Damaged)?.to_be_bytes();
    let mut text = Zeroizing::new(secret.to_vec());
    let (nonce, tag) = cipher(key)?.seal_in_place_separate_tag(aad(wrapped_key), &mut text)?;
    Ok([&[VERSION][..], &length, wrapped_key, nonce.as_ref(), &text, tag.as_ref()].concat())
}

pub(crate) struct Sealed<'a> {
    pub(crate) wrapped_key: &'a [u8],
    nonce: &'a [u8; NONCE_LEN],
    ciphertext: &'a [u8],
}

impl<'a> Sealed<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (&[version, high, low], rest) = bytes.split_first_chunk().ok_or(Error::Damaged)?;
        if version != VERSION {
            return Err(Error::Version(version));
        }
        let length = usize::from(u16::from_be_bytes([high, low]));
        if !(1..=MAX_WRAPPED_KEY_BYTES).contains(&length) {
            return Err(Error::Damaged);
        }
        let (wrapped_key, rest) = rest.split_at_checked(length).ok_or(Error::Damaged)?;
        let (nonce, ciphertext) = rest.split_first_chunk().ok_or(Error::Damaged)?;
        Ok(Self { wrapped_key, nonce, ciphertext })
    }

    pub(crate) fn open(&self, key: &DataKey) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut text = Zeroizing::new(self.ciphertext.to_vec());
        let (nonce, aad) = (Nonce::from(self.nonce), aad(self.wrapped_key));
        let secret = cipher(key)?.open_in_place(nonce, aad, &mut text);
        Ok(Zeroizing::new(secret.map_err(|_| Error::Damaged)?.to_vec()))
    }
}

fn cipher(key: &DataKey) -> Result<RandomizedNonceKey, Unspecified> {
    RandomizedNonceKey::new(&AES_256_GCM, key.as_slice())
}

fn aad(wrapped_key: &[u8]) -> Aad<Vec<u8>> {
    Aad::from([LABEL, wrapped_key].concat())
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("it has format {0}, so another platform or a newer release sealed it")]
    Version(u8),
    #[error("it was altered, or sealed on another platform; restore the store")]
    Damaged,
    #[error("a cryptographic operation failed")]
    Crypto(#[from] Unspecified),
}
