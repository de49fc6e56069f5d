//! Why evidence is refused.

use std::fmt::Display;

use crate::{Freshness, Hex, Platform, TimeSource};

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
