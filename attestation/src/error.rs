//! Why evidence is refused.

use std::fmt::Display;

use crate::{Freshness, Generation, Hex, Platform, TimeSource};

/// Why evidence is refused. The message is for people and [`Error::rule`] is for programs.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum Error {
    #[error("malformed {what}: {cause}")]
    Malformed { what: &'static str, cause: String },

    #[error("expected at most {limit} {what}, found {found}")]
    TooLarge { what: &'static str, limit: usize, found: usize },

    #[error("unsupported {what}: {found}")]
    Unsupported { what: &'static str, found: String },

    #[error("the expectations are too weak: {0}")]
    Expectations(&'static str),

    #[error("the signature on the {0} does not verify")]
    Signature(&'static str),

    #[error("this evidence cannot be checked without {0}")]
    Missing(&'static str),

    #[error("expected a chain to {expected}, found the root with SHA-256 {found}")]
    UntrustedRoot { expected: &'static str, found: Hex },

    #[error("the certificate {subject:?} {fault}")]
    Chain { subject: String, fault: &'static str },

    #[error(
        "the certificate {subject:?} is valid from {not_before} to {not_after}, \
         but the Unix time is {at}; check the clock"
    )]
    Expired { subject: String, not_before: i64, not_after: i64, at: u64 },

    #[error("the certificate {subject:?} is revoked")]
    Revoked { subject: String },

    #[error("the revocation list {0}")]
    RevocationList(&'static str),

    #[error("AMD's certificate is for the {what} {certified}, but the report has {reported}")]
    Endorsement { what: &'static str, certified: String, reported: String },

    #[error("the guest policy allows a migration agent, which can export the guest's memory")]
    MigrationAgent,

    #[error("the firmware has not checked the memory for aliases, which let a host read a guest")]
    MemoryAliases,

    #[error("expected a report from VMPL {expected}, found {found}")]
    Vmpl { expected: u32, found: u32 },

    #[error("the report was not requested by the guest: expected VMPL 0 to 3, found {0}")]
    HostReport(u32),

    #[error("the report comes from {0}, for which snp.min_tcb sets no floor")]
    NoTcbFloor(Generation),

    #[error("expected {component} {minimum} or later in the {stage} TCB, found {found}")]
    Tcb { stage: &'static str, component: &'static str, minimum: u8, found: u8 },

    #[error("expected a quote of PCRs {expected:?}, found {found:?}")]
    PcrSelection { expected: Vec<u16>, found: Vec<u16> },

    #[error("the PCR values are not those whose digest the quote signs")]
    PcrValues,

    #[error("a live quote must cover the SHA-256 bank and must not be signed with SHA-1")]
    WeakQuote,

    #[error("this is simulator evidence, which protects nothing, and no simulator_root is set")]
    Simulator,

    #[error("expected the simulator root {expected}, found {found}")]
    SimulatorRoot { expected: Hex, found: Hex },

    #[error("the enclave runs in debug mode, so its host can read its memory")]
    Debug,

    #[error("expected the measurement {}, found {found}", any_of(expected))]
    Measurement { expected: Vec<Hex>, found: Hex },

    #[error(
        "the evidence is for another statement: expected the binding {expected}, found {found}"
    )]
    Binding { expected: Hex, found: Hex },

    #[error("the evidence answers another challenge: expected the nonce {expected}, found {found}")]
    Nonce { expected: Hex, found: Hex },

    #[error("the connection ends at the TLS key {expected}, but the enclave holds {found}")]
    TlsKey { expected: Hex, found: Hex },

    #[error("the evidence comes from {evidence}, but the statement claims {statement}")]
    Platform { evidence: Platform, statement: Platform },

    #[error("expected the deployment {expected:?}, found {found:?}")]
    Deployment { expected: String, found: String },

    #[error("expected the policy hash {}, found {found:?}", any_of(expected))]
    PolicyHash { expected: Vec<String>, found: String },

    #[error("expected at least {minimum} freshness, found {found}")]
    Freshness { minimum: Freshness, found: Freshness },

    #[error("the statement claims {claimed} freshness, which {platform} cannot give")]
    ImpossibleFreshness { platform: Platform, claimed: Freshness },

    #[error("the statement claims the time source {claimed}, which {platform} cannot give")]
    ImpossibleTimeSource { platform: Platform, claimed: TimeSource },
}

impl Error {
    /// The stable name of the check that failed.
    pub fn rule(&self) -> &'static str {
        match self {
            Self::Malformed { .. } => "malformed",
            Self::TooLarge { .. } => "too_large",
            Self::Unsupported { .. } => "unsupported",
            Self::Expectations(_) => "expectations",
            Self::Signature(_) => "signature",
            Self::Missing(_) => "missing",
            Self::UntrustedRoot { .. } | Self::Chain { .. } => "chain",
            Self::Expired { .. } => "expired",
            Self::Revoked { .. } => "revoked",
            Self::RevocationList(_) => "revocation_list",
            Self::Endorsement { .. } => "endorsement",
            Self::MigrationAgent => "migration_agent",
            Self::MemoryAliases => "memory_aliases",
            Self::Vmpl { .. } | Self::HostReport(_) => "vmpl",
            Self::NoTcbFloor(_) | Self::Tcb { .. } => "tcb",
            Self::PcrSelection { .. } => "pcr_selection",
            Self::PcrValues => "pcr_values",
            Self::WeakQuote => "weak_quote",
            Self::Simulator | Self::SimulatorRoot { .. } => "simulator",
            Self::Debug => "debug",
            Self::Measurement { .. } => "measurement",
            Self::Binding { .. } => "binding",
            Self::Nonce { .. } => "nonce",
            Self::TlsKey { .. } => "tls_key",
            Self::Platform { .. } => "platform",
            Self::Deployment { .. } => "deployment",
            Self::PolicyHash { .. } => "policy_hash",
            Self::Freshness { .. } | Self::ImpossibleFreshness { .. } => "freshness",
            Self::ImpossibleTimeSource { .. } => "time_source",
        }
    }

    pub(crate) fn malformed(what: &'static str, cause: impl Display) -> Self {
        Self::Malformed { what, cause: cause.to_string() }
    }

    pub(crate) fn unsupported(what: &'static str, found: impl Display) -> Self {
        Self::Unsupported { what, found: found.to_string() }
    }

    pub(crate) fn limit(what: &'static str, found: usize, limit: usize) -> Result<(), Self> {
        if found > limit { Err(Self::TooLarge { what, limit, found }) } else { Ok(()) }
    }
}

fn any_of(choices: &[impl Display]) -> String {
    choices.iter().map(ToString::to_string).collect::<Vec<_>>().join(" or ")
}
