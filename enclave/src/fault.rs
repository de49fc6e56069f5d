//! Why an enclave stops.

use std::io;

use kcs_formats::{Code, Refusal};

use crate::keys::KeyError;
use crate::platform::PlatformError;

/// A condition under which the enclave will not serve. None of them holds a secret.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Fault {
    /// The host hung up, or the socket failed.
    #[error("the link to the host failed: {0}")]
    Link(#[from] io::Error),
    /// The host reported a failure, or answered out of turn.
    #[error("the host failed: {0}")]
    Host(String),
    /// The platform could not attest, seal or unseal.
    #[error(transparent)]
    Platform(#[from] PlatformError),
    /// There is no stored state, and no genesis was asked for.
    #[error("the store is empty; put it back, or ask for a first start and restore a backup")]
    EmptyStore,
    /// The stored state is not what this deployment wrote.
    #[error("the store was altered: log {log} {problem}")]
    Altered {
        /// 0 is the control log, and the shards count from 1.
        log: u32,
        /// What is wrong with it.
        problem: &'static str,
    },
    /// A wrapped key that the ledger names is not in the store.
    #[error("the store was altered: a key is missing or damaged")]
    KeyAltered,
    /// The stored state is authentic, but this release cannot read it.
    #[error("the store holds {0} that this release cannot read; a newer release wrote it")]
    Unreadable(&'static str),
    /// Another enclave has written to the ledger.
    #[error("another enclave has taken over the ledger")]
    Superseded,
    /// The policy bundle does not load.
    #[error("the policy bundle is invalid: {0}")]
    Policy(#[from] kcs_policies::Error),
    /// A library failed where it should not.
    #[error("internal failure: {0}")]
    Internal(String),
}

impl Fault {
    pub(crate) fn internal(cause: impl ToString) -> Self {
        Self::Internal(cause.to_string())
    }
}

impl From<KeyError> for Fault {
    fn from(cause: KeyError) -> Self {
        match cause {
            KeyError::Altered => Self::KeyAltered,
            KeyError::Platform(cause) => Self::Platform(cause),
            other => Self::internal(other),
        }
    }
}

impl From<Refusal> for Fault {
    fn from(cause: Refusal) -> Self {
        Self::internal(cause)
    }
}

/// For work on behalf of a caller that leaves the enclave able to go on.
impl From<Fault> for Refusal {
    fn from(fault: Fault) -> Self {
        let (code, rule) = match fault {
            Fault::Link(_) | Fault::Host(_) | Fault::Superseded => (Code::Unavailable, "store"),
            Fault::Platform(_) => (Code::Unavailable, "platform"),
            _ => (Code::Internal, "fault"),
        };
        Self::new(code, rule, fault.to_string())
    }
}
