//! What a verifier demands of evidence.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::{Freshness, Generation, Hex};

/// What a verifier demands of evidence: the `[attestation]` table of a client's configuration.
///
/// The default accepts no live peer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Expectations {
    /// The Ed25519 public key of a simulator to accept. The simulator protects nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulator_root: Option<Hex>,
    /// The SHA-256 of a root certificate to accept as if it were AWS's, or AMD's for Genoa. It is
    /// for simulated Nitro and SEV-SNP devices, which protect nothing.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub simulated_vendor_root: Option<Hex>,
    /// The accepted code. A live peer needs at least one.
    ///
    /// On Nitro an entry is PCR0 or, better, PCR0, PCR1 and PCR2 one after another.
    pub measurements: Vec<Hex>,
    /// The accepted policies. Empty accepts any.
    pub policy_hashes: Vec<String>,
    /// The accepted deployment. A live peer needs it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deployment: Option<String>,
    /// The weakest accepted freshness.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_freshness: Option<Freshness>,
    /// Accepts an enclave whose memory its host can read.
    pub allow_debug: bool,
    /// Vendors' certificate revocation lists, in DER.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub revocation_lists: Vec<Hex>,
    /// Demands on SEV-SNP reports.
    #[serde(skip_serializing_if = "is_default")]
    pub snp: SnpExpectations,
    /// Demands on TPM quotes.
    #[serde(skip_serializing_if = "is_default")]
    pub tpm: TpmExpectations,
}

/// What a verifier demands of an SEV-SNP report.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct SnpExpectations {
    /// The privilege level that asked for the report. Unset, a live peer needs 0.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub vmpl: Option<u32>,
    /// The oldest accepted firmware of each accepted generation. A live peer needs an entry.
    pub min_tcb: BTreeMap<Generation, Tcb>,
    /// Accepts a live peer whose firmware has not checked the memory for aliases.
    #[serde(skip_serializing_if = "is_default")]
    pub allow_unchecked_memory: bool,
}

/// The security version of each part of AMD's trusted computing base.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tcb {
    /// The first mutable code. Zero before Turin.
    #[serde(default)]
    pub fmc: u8,
    /// The secure processor's boot loader.
    pub bootloader: u8,
    /// The secure processor's operating system.
    pub tee: u8,
    /// The SNP firmware.
    pub snp: u8,
    /// The lowest microcode patch level of any core.
    pub microcode: u8,
}

/// What a verifier demands of a TPM quote.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct TpmExpectations {
    /// The accepted keys, each a SubjectPublicKeyInfo in DER. A live peer needs one.
    ///
    /// Enrol only a `restricted`, `fixedTPM` key: any other can sign a made-up quote.
    pub attestation_keys: Vec<Hex>,
    /// Exactly the PCRs that the measurement covers. A live peer needs them.
    pub pcrs: BTreeSet<u16>,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
