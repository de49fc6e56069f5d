//! What can go wrong, sorted by what the caller should do about it.

use std::error::Error as _;
use std::path::Path;
use std::sync::Arc;

use kcs_formats::text::printable;
use kcs_formats::{Code, Refusal};
use kcs_proto::ErrorDetail;
use tonic::Status;

/// Why a call has no outcome.
#[derive(Clone, Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The service said no, and changed nothing.
    #[error(transparent)]
    Refused(#[from] Refusal),
    /// The peer did not prove what the config expects, and was sent nothing.
    #[error("attestation failed: {message}")]
    Attestation {
        /// The stable name of the check that failed.
        rule: &'static str,
        /// What was expected and what was found.
        message: String,
    },
    /// No answer came in time. The call may have happened, so repeat it with the same request id.
    #[error("the service is unavailable: {0}")]
    Unavailable(String),
    /// The config, or a file that it names, is missing or wrong.
    #[error("{0}")]
    Config(String),
    /// A fault in the service or the client.
    #[error("{0}")]
    Failed(String),
}

impl Error {
    pub(crate) fn file(path: &Path, cause: impl ToString) -> Self {
        Self::Config(format!("{}: {}", path.display(), cause.to_string()))
    }

    /// Finds our own error, or else the root cause, under the layers that tonic and hyper add.
    pub(crate) fn from_transport(error: &(dyn std::error::Error + 'static)) -> Self {
        let mut cause = error;
        loop {
            let inner = cause.downcast_ref::<std::io::Error>().and_then(|io| io.get_ref());
            if let Some(own) = cause.downcast_ref::<Arc<Self>>() {
                return Self::clone(own);
            }
            match inner.map(|inner| inner as _).or(cause.source()) {
                Some(next) => cause = next,
                None => return Self::Unavailable(printable(&cause.to_string(), 200)),
            }
        }
    }
}

impl From<kcs_attestation::Error> for Error {
    fn from(cause: kcs_attestation::Error) -> Self {
        Self::Attestation { rule: cause.rule(), message: printable(&cause.to_string(), 600) }
    }
}

impl From<Status> for Error {
    fn from(status: Status) -> Self {
        use tonic::Code as Grpc;

        let message = printable(status.message(), 600);
        if let Some(ErrorDetail { code, rule }) = ErrorDetail::from_status(&status) {
            return match Code::from_name(&code) {
                Some(Code::Unavailable) => Self::Unavailable(message),
                Some(Code::Internal) | None => Self::Failed(message),
                Some(code) => Refusal::new(code, printable(&rule, 200), status.message()).into(),
            };
        }
        match (status.source(), status.code()) {
            (Some(cause), _) => Self::from_transport(cause),
            (None, Grpc::OutOfRange) => Refusal::new(Code::TooLarge, "size", message).into(),
            (None, Grpc::Unavailable | Grpc::Cancelled | Grpc::DeadlineExceeded) => {
                Self::Unavailable(message)
            }
            (None, code) => Self::Failed(format!("{}: {message}", code.description())),
        }
    }
}
