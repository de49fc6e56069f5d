//! Reads an `ATTESTATION_REPORT`, whose fields are little-endian and at fixed offsets.

use std::ops::RangeInclusive;

use crate::Error;
use crate::evidence::is_zero;

const REPORT_BYTES: usize = 0x4a0;
const SIGNED_BYTES: usize = 0x2a0;
const VERSIONS: RangeInclusive<u32> = 2..=5;
const ECDSA_P384_SHA384: u32 = 1;

const POLICY_MIGRATION_AGENT: u64 = 1 << 18;
const POLICY_DEBUG: u64 = 1 << 19;
const KEY_INFO_UNSIGNED: u32 = 1 << 1;

/// A report of a known version, not yet trusted.
pub(super) struct Report<'a>(&'a [u8; REPORT_BYTES]);

impl<'a> Report<'a> {
    pub(super) fn parse(evidence: &'a [u8]) -> Result<Self, Error> {
        let report = evidence.try_into().map(Self).map_err(|_| {
            let cause = format!("expected {REPORT_BYTES} bytes, found {}", evidence.len());
            Error::malformed("SEV-SNP report", cause)
        })?;
        if !VERSIONS.contains(&report.version()) {
            return Err(Error::unsupported("SEV-SNP report version", report.version()));
        }
        let algorithm = u32::from_le_bytes(report.field::<0x34, _>());
        if algorithm != ECDSA_P384_SHA384 {
            return Err(Error::unsupported("SEV-SNP signature algorithm", algorithm));
        }
        Ok(report)
    }

    pub(super) fn signer(&self) -> Result<Signer, Error> {
        let key_info = u32::from_le_bytes(self.field::<0x48, _>());
        match (key_info & KEY_INFO_UNSIGNED, (key_info >> 2) & 0b111) {
            (0, 0) => Ok(Signer::Vcek),
            (0, 1) => Ok(Signer::Vlek),
            _ => Err(Error::unsupported("SEV-SNP signing key", "neither a VCEK nor a VLEK")),
        }
    }

    pub(super) fn signed(&self) -> [u8; SIGNED_BYTES] {
        self.field::<0, _>()
    }

    /// R and S, big-endian.
    pub(super) fn signature(&self) -> Result<Vec<u8>, Error> {
        // No signature covers the padding, so it could otherwise carry anything.
        let after_r = self.field::<0x2d0, 24>();
        let after_s = self.field::<0x318, { REPORT_BYTES - 0x318 }>();
        if !is_zero(&after_r) || !is_zero(&after_s) {
            return Err(Error::malformed("SEV-SNP report", "its signature's padding is not zero"));
        }
        let scalars = [self.field::<0x2a0, 48>(), self.field::<0x2e8, 48>()];
        Ok(scalars.into_iter().flat_map(|scalar| scalar.into_iter().rev()).collect())
    }

    pub(super) fn allows_migration_agent(&self) -> bool {
        self.policy() & POLICY_MIGRATION_AGENT != 0
    }

    pub(super) fn allows_debug(&self) -> bool {
        self.policy() & POLICY_DEBUG != 0
    }

    pub(super) fn passed_alias_check(&self) -> bool {
        u64::from_le_bytes(self.field::<0x40, _>()) & (1 << 5) != 0
    }

    pub(super) fn vmpl(&self) -> u32 {
        u32::from_le_bytes(self.field::<0x30, _>())
    }

    pub(super) fn report_data(&self) -> [u8; 64] {
        self.field::<0x50, _>()
    }

    pub(super) fn measurement(&self) -> [u8; 48] {
        self.field::<0x90, _>()
    }

    /// The processor's family and model, which version 2 lacks.
    pub(super) fn cpuid(&self) -> Option<[u8; 2]> {
        (self.version() >= 3).then(|| self.field::<0x188, _>())
    }

    pub(super) fn chip_id(&self) -> [u8; 64] {
        self.field::<0x1a0, _>()
    }

    pub(super) fn current_tcb(&self) -> [u8; 8] {
        self.field::<0x38, _>()
    }

    /// The TCB from which the signing key derives.
    pub(super) fn reported_tcb(&self) -> [u8; 8] {
        self.field::<0x180, _>()
    }

    pub(super) fn committed_tcb(&self) -> [u8; 8] {
        self.field::<0x1e0, _>()
    }

    pub(super) fn launch_tcb(&self) -> [u8; 8] {
        self.field::<0x1f0, _>()
    }

    fn version(&self) -> u32 {
        u32::from_le_bytes(self.field::<0, _>())
    }

    fn policy(&self) -> u64 {
        u64::from_le_bytes(self.field::<0x08, _>())
    }

    #[expect(clippy::indexing_slicing, reason = "the bounds are checked at compile time")]
    fn field<const OFFSET: usize, const LEN: usize>(&self) -> [u8; LEN] {
        const { assert!(OFFSET + LEN <= REPORT_BYTES) };
        std::array::from_fn(|index| self.0[OFFSET + index])
    }
}

/// The kind of key that signed a report.
#[derive(Clone, Copy)]
pub(super) enum Signer {
    /// The chip's own key.
    Vcek,
    /// A key that AMD loads into the chips of one cloud provider.
    Vlek,
}
