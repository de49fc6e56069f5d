//! Evidence from a TPM platform: a label, then a quote, its signature and the quoted PCR values,
//! each after a big-endian 16-bit length.

use crate::Error;

pub(crate) const LABEL: &[u8] = b"KCS TPM evidence v1\0";
const MAX_PART_BYTES: u16 = 4096;

/// Packs the results of `TPM2_Quote` and `TPM2_PCR_Read`.
///
/// `quote` is a marshalled `TPMS_ATTEST` and `signature` a marshalled `TPMT_SIGNATURE`.
/// `pcr_values` are the quoted PCRs one after another, lowest index first.
pub fn evidence(quote: &[u8], signature: &[u8], pcr_values: &[u8]) -> Result<Vec<u8>, Error> {
    let mut evidence = LABEL.to_vec();
    for part in [quote, signature, pcr_values] {
        Error::limit("bytes in a part of TPM evidence", part.len(), MAX_PART_BYTES.into())?;
        evidence.extend((part.len() as u16).to_be_bytes());
        evidence.extend(part);
    }
    Ok(evidence)
}
