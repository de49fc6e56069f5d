//! Parses a `TPMS_ATTEST` that holds a quote.

use std::collections::BTreeSet;

use aws_lc_rs::digest;

use super::reader::Reader;
use crate::Error;

/// `TPM_GENERATED_VALUE`. A restricted key signs nothing from outside the TPM that starts with it.
pub(in crate::hardware) const MAGIC: [u8; 4] = *b"\xffTCG";
const ST_ATTEST_QUOTE: u16 = 0x8018;
const CLOCK_INFO_BYTES: usize = 17;
const FIRMWARE_VERSION_BYTES: usize = 8;

/// A well-formed quote, not yet trusted.
pub(super) struct Quote<'a> {
    pub(super) signed: &'a [u8],
    pub(super) qualifying_data: &'a [u8],
    pub(super) bank: Hash,
    pub(super) pcrs: BTreeSet<u16>,
    pub(super) pcr_digest: &'a [u8],
}

impl<'a> Quote<'a> {
    pub(super) fn parse(signed: &'a [u8]) -> Result<Self, Error> {
        let mut reader = Reader::new("TPM quote", signed);
        if reader.array()? != MAGIC || reader.u16()? != ST_ATTEST_QUOTE {
            return Err(Error::malformed("TPM quote", "it has the wrong magic or type"));
        }
        let _qualified_signer = reader.sized()?;
        let qualifying_data = reader.sized()?;
        reader.bytes(CLOCK_INFO_BYTES + FIRMWARE_VERSION_BYTES)?;

        let banks = u32::from_be_bytes(reader.array()?);
        if banks != 1 {
            return Err(Error::unsupported("number of quoted PCR banks", banks));
        }
        let bank = Hash::read(&mut reader)?;
        let [bitmap_len] = reader.array()?;
        let pcrs = selected(reader.bytes(bitmap_len.into())?);
        let pcr_digest = reader.sized()?;
        reader.finish()?;
        Ok(Self { signed, qualifying_data, bank, pcrs, pcr_digest })
    }
}

/// A `TPMI_ALG_HASH`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Hash {
    Sha1,
    Sha256,
    Sha384,
}

impl Hash {
    pub(super) fn read(reader: &mut Reader<'_>) -> Result<Self, Error> {
        match reader.u16()? {
            0x0004 => Ok(Self::Sha1),
            0x000b => Ok(Self::Sha256),
            0x000c => Ok(Self::Sha384),
            other => Err(Error::unsupported("TPM hash", format_args!("{other:#06x}"))),
        }
    }

    pub(super) fn algorithm(self) -> &'static digest::Algorithm {
        match self {
            Self::Sha1 => &digest::SHA1_FOR_LEGACY_USE_ONLY,
            Self::Sha256 => &digest::SHA256,
            Self::Sha384 => &digest::SHA384,
        }
    }
}

/// PCR 0 is the lowest bit of the first byte.
fn selected(bitmap: &[u8]) -> BTreeSet<u16> {
    let bits = bitmap.iter().flat_map(|byte| (0..8).map(move |bit| (byte >> bit) & 1 == 1));
    (0..).zip(bits).filter_map(|(index, set)| set.then_some(index)).collect()
}
