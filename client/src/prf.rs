//! The owner's half of a PRF vault. This belongs on the person's device, beside the recipient key.
//!
//! Each key of such a vault derives from a secret that the service holds and from a share that it
//! never sees. The service keeps that share only as wrapped under passkeys' PRF outputs.

use aws_lc_rs::key_wrap::{AES_256, AesKek, KeyWrap};
use kcs_formats::{Code, Refusal};

use crate::Error;
use crate::vault_keys::{Key, derive, failed};

/// What a passkey's PRF gives for one vault's [input](crate::v1::Vault::prf_input).
pub struct PrfOutput(Key);

impl PrfOutput {
    /// Takes the `prf.results.first` of an assertion.
    pub fn new(output: [u8; 32]) -> Self {
        Self(Key::new(output))
    }

    /// The wrap with which this passkey makes a new vault.
    pub fn first_wrap(&self) -> Result<Vec<u8>, Error> {
        // A random share would make the request differ when it is repeated with evidence.
        self.wrap(&derive(self.0.as_slice(), &[], "kcs.v1 vault prf share")?)
    }

    /// The wrap that lets `other` open the vault too. This passkey must open one of `wraps`.
    pub fn wrap_for(&self, other: &Self, wraps: &[Vec<u8>]) -> Result<Vec<u8>, Error> {
        other.wrap(&self.share(wraps)?)
    }

    /// Whether this passkey opens one of a vault's `wraps`. Ask before spending an approval.
    pub fn expect_to_open(&self, wraps: &[Vec<u8>]) -> Result<(), Error> {
        self.share(wraps).map(drop)
    }

    pub(crate) fn share(&self, wraps: &[Vec<u8>]) -> Result<Key, Error> {
        for wrap in wraps.iter().filter(|wrap| wrap.len() == 40) {
            let mut share = Key::default();
            if self.wrapping_key()?.unwrap(wrap, share.as_mut_slice()).is_ok() {
                return Ok(share);
            }
        }
        let message = "the PRF output is not that of a passkey of this vault";
        Err(Refusal::new(Code::CredentialInvalid, "prf", message).into())
    }

    fn wrap(&self, share: &Key) -> Result<Vec<u8>, Error> {
        let mut wrap = [0; 40];
        self.wrapping_key()?.wrap(share.as_slice(), &mut wrap).map_err(|_| failed())?;
        Ok(wrap.into())
    }

    fn wrapping_key(&self) -> Result<AesKek, Error> {
        let key = derive(self.0.as_slice(), &[], "kcs.v1 vault prf wrap")?;
        AesKek::new(&AES_256, key.as_slice()).map_err(|_| failed())
    }
}
