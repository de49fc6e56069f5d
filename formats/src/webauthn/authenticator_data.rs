//! The bytes in which an authenticator says where it was used, and how.

use super::cose::{self, malformed};
use super::{Expected, invalid};
use crate::text::quoted;
use crate::{Digest, Refusal};

const USER_PRESENT: u8 = 0x01;
const USER_VERIFIED: u8 = 0x04;
const BACKUP_ELIGIBLE: u8 = 0x08;
const BACKED_UP: u8 = 0x10;
const HAS_CREDENTIAL: u8 = 0x40;
const HAS_EXTENSIONS: u8 = 0x80;

pub(super) struct AuthenticatorData<'a> {
    rp_id_hash: Digest,
    flags: u8,
    pub(super) sign_count: u32,
    pub(super) credential: Option<NewCredential<'a>>,
}

impl<'a> AuthenticatorData<'a> {
    pub(super) fn parse(mut rest: &'a [u8]) -> Result<Self, Refusal> {
        let rp_id_hash = Digest(take(&mut rest)?);
        let [flags] = take(&mut rest)?;
        let sign_count = u32::from_be_bytes(take(&mut rest)?);
        let credential = (flags & HAS_CREDENTIAL != 0).then(|| NewCredential::take(&mut rest));
        let credential = credential.transpose()?;
        if flags & HAS_EXTENSIONS != 0 {
            cose::Map::take("the authenticator's extensions", &mut rest)?;
        }
        if !rest.is_empty() {
            return Err(malformed("the authenticator data has bytes after its end"));
        }
        Ok(Self { rp_id_hash, flags, sign_count, credential })
    }

    pub(super) fn check(&self, expected: &Expected<'_>) -> Result<(), Refusal> {
        if self.rp_id_hash != Digest::of(expected.rp_id) {
            Err(invalid("rp_id", format!("the passkey is not for {}", quoted(expected.rp_id))))
        } else if !self.has(USER_PRESENT) {
            Err(invalid("user_presence", "nobody was present at the authenticator"))
        } else if expected.user_verification && !self.has(USER_VERIFIED) {
            let message =
                "the authenticator did not verify the person; it needs a PIN or biometrics";
            Err(invalid("user_verification", message))
        } else if self.has(BACKED_UP) && !self.has(BACKUP_ELIGIBLE) {
            Err(invalid("backup_flags", "the passkey is backed up, yet says that it cannot be"))
        } else {
            Ok(())
        }
    }

    pub(super) fn is_backup_eligible(&self) -> bool {
        self.has(BACKUP_ELIGIBLE)
    }

    fn has(&self, flag: u8) -> bool {
        self.flags & flag != 0
    }
}

pub(super) struct NewCredential<'a> {
    pub(super) id: &'a [u8],
    pub(super) cose_key: &'a [u8],
}

impl<'a> NewCredential<'a> {
    fn take(rest: &mut &'a [u8]) -> Result<Self, Refusal> {
        let _model: [u8; 16] = take(rest)?;
        let length = u16::from_be_bytes(take(rest)?);
        let id = rest.split_off(..usize::from(length)).ok_or_else(cut_off)?;
        // The key has no length of its own, so only decoding it finds its end.
        let start = *rest;
        cose::Map::take("the public key", rest)?;
        Ok(Self { id, cose_key: start.strip_suffix(*rest).ok_or_else(cut_off)? })
    }
}

fn take<const N: usize>(rest: &mut &[u8]) -> Result<[u8; N], Refusal> {
    let (first, after) = rest.split_first_chunk().ok_or_else(cut_off)?;
    *rest = after;
    Ok(*first)
}

fn cut_off() -> Refusal {
    malformed("the authenticator data is cut off")
}
