//! Authenticated encryption of what the enclave gives others to keep.

use aws_lc_rs::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use kcs_formats::Digest;

use super::{CryptoError, FORMAT_VERSION, Secret, random};

const SALT_BYTES: usize = 24;

/// Makes blobs of a version byte, a random salt and AES-256-GCM ciphertext.
///
/// Each blob has its own key, derived from the salt. So neither a crash, nor a fork, nor any number
/// of blobs can repeat a key and nonce.
pub(crate) struct Cipher(pub(super) Secret);

impl Cipher {
    /// The blob opens only with the same `context`, which is not stored in it.
    pub(crate) fn seal(&self, context: &Digest, mut data: Vec<u8>) -> Result<Vec<u8>, CryptoError> {
        let salt = random::<SALT_BYTES>()?;
        self.key(&salt)?.seal_in_place_append_tag(only_nonce(), Aad::from(context.0), &mut data)?;
        Ok([&[FORMAT_VERSION][..], &salt, &data].concat())
    }

    pub(crate) fn open(&self, context: &Digest, blob: &[u8]) -> Result<Vec<u8>, OpenError> {
        let rest = match blob.split_first() {
            Some((&FORMAT_VERSION, rest)) => rest,
            Some(_) => return Err(OpenError::UnknownVersion),
            None => return Err(OpenError::NotAuthentic),
        };
        let (salt, ciphertext) = rest.split_first_chunk().ok_or(OpenError::NotAuthentic)?;
        let key = self.key(salt).map_err(|_| OpenError::NotAuthentic)?;
        let mut data = ciphertext.to_vec();
        let opened = key.open_in_place(only_nonce(), Aad::from(context.0), &mut data);
        let length = opened.map_err(|_| OpenError::NotAuthentic)?.len();
        data.truncate(length);
        Ok(data)
    }

    fn key(&self, salt: &[u8; SALT_BYTES]) -> Result<LessSafeKey, CryptoError> {
        let key = self.0.derive("kcs blob key", &[&[FORMAT_VERSION], salt])?;
        Ok(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key.expose())?))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum OpenError {
    NotAuthentic,
    UnknownVersion,
}

fn only_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blob_opens_only_whole_and_under_its_own_key_and_context() {
        let (cipher, other) =
            (Cipher(Secret::random().unwrap()), Cipher(Secret::random().unwrap()));
        let context = Digest::of("here");
        let blob = cipher.seal(&context, b"secret".to_vec()).unwrap();
        assert_eq!(cipher.open(&context, &blob).unwrap(), b"secret");
        assert_ne!(cipher.seal(&context, b"secret".to_vec()).unwrap(), blob);

        assert_eq!(other.open(&context, &blob), Err(OpenError::NotAuthentic));
        assert_eq!(cipher.open(&Digest::of("there"), &blob), Err(OpenError::NotAuthentic));
        for position in 0..blob.len() {
            let mut changed = blob.clone();
            changed[position] ^= 2;
            let expected = [OpenError::NotAuthentic, OpenError::UnknownVersion];
            let error = cipher.open(&context, &changed).unwrap_err();
            assert_eq!(error, expected[usize::from(position == 0)]);
            assert_eq!(cipher.open(&context, &blob[..position]), Err(OpenError::NotAuthentic));
        }
    }
}
