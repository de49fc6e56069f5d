//! The errors that a PWMA server gives its own clients, and which of them each refusal is.

use crate::Code;

/// An error of PWMA's MCP profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PwmaError {
    /// Such as `PWMA-ERR-POLICY-DENY`.
    pub name: &'static str,
    /// Its JSON-RPC error code.
    pub number: i32,
}

impl PwmaError {
    /// The answer to a challenge: the owner must approve.
    pub const ELICIT: Self = Self { name: "PWMA-ERR-ELICIT", number: -32042 };

    const POLICY_DENY: Self = Self { name: "PWMA-ERR-POLICY-DENY", number: -32040 };
    const BAD_REQUEST: Self = Self { name: "PWMA-ERR-BAD-REQUEST", number: -32041 };
    const UNSUPPORTED_PROFILE: Self = Self { name: "PWMA-ERR-UNSUPPORTED-PROFILE", number: -32041 };
    const UPSTREAM: Self = Self { name: "PWMA-ERR-UPSTREAM", number: -32043 };

    /// The error for a refusal with this code.
    pub fn of(code: Code) -> Self {
        match code {
            Code::UnsupportedProfile => Self::UNSUPPORTED_PROFILE,
            Code::Malformed
            | Code::TooLarge
            | Code::Unsupported
            | Code::NotFound
            | Code::AlreadyExists
            | Code::RequestIdReused
            | Code::CredentialInvalid
            | Code::Expired
            | Code::NotYetValid => Self::BAD_REQUEST,
            // The agent can do nothing about these: they lie between the PWMA server and KCS.
            Code::Unauthenticated
            | Code::RoleMissing
            | Code::RolledBack
            | Code::Unavailable
            | Code::Internal => Self::UPSTREAM,
            _ => Self::POLICY_DENY,
        }
    }
}
