//! The PCRs that make up the measurement, in the SHA-256 bank.

use std::collections::BTreeSet;

use aws_lc_rs::digest::{SHA256, digest};
use kcs_attestation::Hex;
use tss_esapi::Context;
use tss_esapi::constants::tss::{TPM2_ALG_SHA256, TPM2_CC_PolicyPCR};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::structures::{Digest, PcrSelectionList, PcrSlot};

use crate::Error;

pub(crate) const DIGEST_BYTES: usize = 32;
/// `TPM2_PCR_Read` answers with no more.
const MAX_PCRS_PER_READ: usize = 8;

pub(crate) struct Pcrs(Vec<u16>);

impl Pcrs {
    pub(crate) fn new(indices: BTreeSet<u16>) -> Result<Self, Error> {
        let fault = match indices.iter().find(|index| matches!(index, 16 | 23..)) {
            Some(index @ (16 | 23)) => format!("software can reset PCR {index}"),
            Some(index) => format!("a TPM has no PCR {index}"),
            None if indices.is_empty() => "no PCR is chosen".to_owned(),
            None => return Ok(Self(indices.into_iter().collect())),
        };
        Err(Error::Pcrs(fault))
    }

    /// Lowest first.
    pub(crate) fn indices(&self) -> &[u16] {
        &self.0
    }

    pub(crate) fn selection(&self) -> Result<PcrSelectionList, Error> {
        select(&self.0)
    }

    pub(crate) fn read(&self, context: &mut Context) -> Result<Values, Error> {
        let mut values = Vec::new();
        for indices in self.0.chunks(MAX_PCRS_PER_READ) {
            let selection = select(indices)?;
            let (_, _, read) = context.execute_without_session(|tpm| tpm.pcr_read(selection))?;
            values.extend(read.value().iter().flat_map(Digest::value));
        }
        if values.len() != self.0.len() * DIGEST_BYTES {
            return Err(Error::NoBank);
        }
        Ok(Values(values))
    }

    pub(crate) fn changed(&self, before: &Values, now: &Values) -> Vec<u16> {
        let pairs = before.0.chunks(DIGEST_BYTES).zip(now.0.chunks(DIGEST_BYTES));
        self.0.iter().zip(pairs).filter(|(_, (a, b))| a != b).map(|(&index, _)| index).collect()
    }

    /// The digest of a new policy session after `TPM2_PolicyPCR` under `measurement`.
    ///
    /// A trial session would give the same, but over a bus that could alter it.
    pub(crate) fn policy(&self, measurement: &[u8]) -> Result<Digest, Error> {
        let [low, middle, high, _] = bitmap(&self.0).to_le_bytes();
        let one_bank = 1_u32;
        let parts: [&[u8]; 6] = [
            &[0; DIGEST_BYTES],
            &TPM2_CC_PolicyPCR.to_be_bytes(),
            &one_bank.to_be_bytes(),
            &TPM2_ALG_SHA256.to_be_bytes(),
            &[3, low, middle, high],
            measurement,
        ];
        Ok(digest(&SHA256, &parts.concat()).as_ref().try_into()?)
    }
}

/// The values of the chosen PCRs one after another, lowest index first.
#[derive(PartialEq, Eq)]
pub(crate) struct Values(pub(crate) Vec<u8>);

impl Values {
    /// What a quote calls its PCR digest.
    pub(crate) fn measurement(&self) -> Hex {
        Hex(digest(&SHA256, &self.0).as_ref().to_vec())
    }
}

fn bitmap(indices: &[u16]) -> u32 {
    indices.iter().fold(0, |bits, index| bits | 1 << index)
}

fn select(indices: &[u16]) -> Result<PcrSelectionList, Error> {
    let slots = indices.iter().map(|&index| PcrSlot::try_from(bitmap(&[index])));
    let slots = slots.collect::<Result<Vec<_>, _>>()?;
    Ok(PcrSelectionList::builder().with_selection(HashingAlgorithm::Sha256, &slots).build()?)
}
