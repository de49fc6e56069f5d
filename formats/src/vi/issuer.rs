//! The issuers whose L1 credentials are accepted.

use crate::jose::KeySet;

/// An issuer of L1 credentials that the policy trusts.
#[derive(Clone, Debug)]
pub struct TrustedIssuer {
    /// The `iss` that its credentials carry. `None` accepts any.
    pub iss: Option<String>,
    /// The keys that it signs with.
    pub keys: KeySet,
    /// The `vct` values that it may issue. Empty accepts any.
    pub credential_types: Vec<String>,
}
