//! What a verifier demands of evidence.

use serde::{Deserialize, Serialize};

use crate::{Freshness, Hex};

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
    /// The accepted code. A live peer needs at least one.
    pub measurements: Vec<Hex>,
    /// The accepted policies. Empty accepts any.
    pub policy_hashes: Vec<String>,
    /// The accepted deployment. A live peer needs this or a policy hash.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub deployment: Option<String>,
    /// The weakest accepted freshness.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub min_freshness: Option<Freshness>,
    /// Accepts an enclave whose memory its host can read.
    pub allow_debug: bool,
}
