//! A sealed secret: a version, the TCB that its key was derived for, a nonce, and the secret under
//! AES-256-GCM.

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use zeroize::Zeroizing;

use crate::error::Error;
use crate::firmware::Tcb;

const VERSION: u8 = 1;
const LABEL: &[u8] = b"kcs snp seal v1";

pub(crate) fn seal(derived_key: &[u8; 32], tcb: Tcb, secret: &[u8]) -> Result<Vec<u8>, Error> {
    let mut text = Zeroizing::new(secret.to_vec());
    let (nonce, tag) =
        cipher(derived_key)?.seal_in_place_separate_tag(Aad::from(tcb.0), &mut text)?;
    Ok([&[VERSION][..], &tcb.0, nonce.as_ref(), &text, tag.as_ref()].concat())
}

pub(crate) struct Sealed<'a> {
    pub(crate) tcb: Tcb,
    nonce: &'a [u8; NONCE_LEN],
    ciphertext: &'a [u8],
}

impl<'a> Sealed<'a> {
    pub(crate) fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (&[version, tcb @ ..], rest) =
            bytes.split_first_chunk::<9>().ok_or(Error::DoesNotOpen)?;
        if version != VERSION {
            return Err(Error::Version(version));
        }
        let (nonce, ciphertext) = rest.split_first_chunk().ok_or(Error::DoesNotOpen)?;
        Ok(Self { tcb: Tcb(tcb), nonce, ciphertext })
    }

    pub(crate) fn open(&self, derived_key: &[u8; 32]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let mut text = Zeroizing::new(self.ciphertext.to_vec());
        let (nonce, aad) = (Nonce::from(self.nonce), Aad::from(self.tcb.0));
        let secret = cipher(derived_key)?.open_in_place(nonce, aad, &mut text);
        Ok(Zeroizing::new(secret.map_err(|_| Error::DoesNotOpen)?.to_vec()))
    }
}

/// The firmware takes no label, so this one keeps the key apart from its other uses in the guest.
fn cipher(derived_key: &[u8; 32]) -> Result<RandomizedNonceKey, Error> {
    let key = hmac::sign(&hmac::Key::new(HMAC_SHA256, derived_key), LABEL);
    Ok(RandomizedNonceKey::new(&AES_256_GCM, key.as_ref())?)
}
