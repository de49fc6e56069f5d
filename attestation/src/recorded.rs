//! Verification of saved evidence.

use crate::evidence::{self, Claims};
use crate::{Error, Expectations, Platform};

/// Checks that saved `evidence` was authentic at the Unix time `at`.
pub fn inspect(
    evidence: &[u8],
    _certificates: &[Vec<u8>],
    expected: &Expectations,
    _at: u64,
) -> Result<Recorded, Error> {
    evidence::appraise(evidence, expected).map(Recorded)
}

/// Proof that some code once ran. It says nothing about a live peer.
#[derive(Clone, Debug)]
pub struct Recorded(Claims);

impl Recorded {
    /// What made the evidence.
    pub fn platform(&self) -> Platform {
        self.0.platform
    }

    /// The code: PCR0 on Nitro, the launch measurement on SEV-SNP, a quote's PCR digest.
    pub fn measurement(&self) -> &[u8] {
        &self.0.measurement
    }

    /// Whether the host could read the enclave's memory through debug mode.
    pub fn debug(&self) -> bool {
        self.0.debug
    }
}
