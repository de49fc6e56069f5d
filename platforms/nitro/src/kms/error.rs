//! Why KMS gave no key, and whether to ask again.

use std::io;

use hyper::StatusCode;
use kcs_formats::text::printable;
use serde_json::Value;

use crate::{KeyArn, egress, nsm};

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("KMS refused {action} with {kind} (HTTP {}); {}", status.as_u16(), self.next_step())]
    Refused { action: &'static str, status: StatusCode, kind: String },
    #[error("the host's egress leads to a server that is not KMS: {0}")]
    Impostor(rustls::Error),
    #[error("cannot set up TLS to KMS: {0}")]
    Tls(#[from] rustls::Error),
    #[error("the connection to KMS failed: {0}; check the host's route to KMS")]
    Connection(#[from] io::Error),
    #[error("KMS or the host's egress did not answer in time; check the host's route to KMS")]
    Timeout,
    #[error("the answer from KMS is malformed")]
    Malformed,
    #[error("KMS answered for another key than the pinned {0}")]
    OtherKey(KeyArn),
    #[error("KMS answered with the plaintext, so it has not checked the attestation document")]
    Unattested,
    /// It has no detail, which could serve as a padding oracle.
    #[error("the envelope from KMS does not open")]
    Envelope,
    #[error("a cryptographic operation failed")]
    Crypto,
    #[error(transparent)]
    Egress(#[from] egress::Error),
    #[error(transparent)]
    Nsm(#[from] nsm::Error),
}

impl Error {
    /// Leaves out the message of KMS, which can repeat the request and its session token.
    pub(super) fn refusal(action: &'static str, status: StatusCode, body: &[u8]) -> Self {
        let body: Value = serde_json::from_slice(body).unwrap_or_default();
        let kind = body.get("__type").and_then(Value::as_str).unwrap_or("an unnamed error");
        // It may be written `namespace#Name:detail`.
        let kind = kind.split(':').next().and_then(|kind| kind.rsplit('#').next()).unwrap_or(kind);
        Self::Refused { action, status, kind: printable(kind, 80) }
    }

    pub(super) fn may_pass(&self) -> bool {
        match self {
            Self::Refused { status, kind, .. } => {
                status.is_server_error()
                    || *status == StatusCode::TOO_MANY_REQUESTS
                    || matches!(kind.as_str(), "ThrottlingException" | "ExpiredTokenException")
            }
            Self::Connection(_) | Self::Timeout => true,
            Self::Egress(cause) => cause.may_pass(),
            _ => false,
        }
    }

    fn next_step(&self) -> &'static str {
        let Self::Refused { kind, .. } = self else { return "" };
        match kind.as_str() {
            "AccessDeniedException" => {
                "the key's policy must allow this image's PCR0, PCR1 and PCR2 and the instance's \
                 role: start the image that it names, or have the key's administrator add this one"
            }
            "IncorrectKeyException" | "InvalidCiphertextException" => {
                "the stored blob was altered or was not made under the pinned key: restore the store"
            }
            "ExpiredTokenException"
            | "UnrecognizedClientException"
            | "InvalidSignatureException"
            | "IncompleteSignatureException" => "check the credentials of the instance's role",
            "ThrottlingException" => "start again later, or raise the account's KMS request quota",
            "NotFoundException" => "check the key ARN in the image",
            "DisabledException" | "KMSInvalidStateException" => {
                "enable the key, or cancel its deletion"
            }
            _ if self.may_pass() => "start again later",
            _ => "the account's CloudTrail log has the details",
        }
    }
}

impl From<aws_lc_rs::error::Unspecified> for Error {
    fn from(_: aws_lc_rs::error::Unspecified) -> Self {
        Self::Crypto
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(status: u16, body: &str) -> Error {
        Error::refusal("Decrypt", StatusCode::from_u16(status).unwrap(), body.as_bytes())
    }

    #[test]
    fn only_what_may_pass_is_tried_again() {
        for (status, body, may_pass) in [
            (400, r#"{"__type": "com.amazonaws.kms#ThrottlingException:http://x/"}"#, true),
            (400, r#"{"__type": "ExpiredTokenException"}"#, true),
            (500, r#"{"__type": "KeyUnavailableException"}"#, true),
            (503, "<html>", true),
            (429, "", true),
            (400, r#"{"__type": "AccessDeniedException"}"#, false),
            (400, r#"{"__type": "DisabledException"}"#, false),
            (400, "", false),
        ] {
            assert_eq!(refusal(status, body).may_pass(), may_pass, "{status} {body}");
        }
    }

    #[test]
    fn the_message_of_kms_is_left_out() {
        let body = r#"{"__type": "InvalidSignatureException", "message": "token:secret"}"#;
        assert_eq!(
            refusal(400, body).to_string(),
            "KMS refused Decrypt with InvalidSignatureException (HTTP 400); \
             check the credentials of the instance's role"
        );
    }
}
