//! What a mandate lets whom do, before and after it is signed.

use super::envelope::Envelope;
use crate::{Code, Digest, Refusal, UnixTime};

/// The scope that an ACP checkout needs.
pub(super) const PURCHASE_SCOPE: &str = "commerce.purchase";

#[derive(Clone, Debug)]
pub(super) struct Authority {
    pub(super) agent_id: String,
    pub(super) holder: Digest,
    pub(super) scopes: Vec<String>,
    pub(super) audiences: Vec<String>,
    pub(super) expires_at: UnixTime,
    pub(super) envelope: Envelope,
}

/// As in any JWT, the second of `exp` itself is already too late.
pub(super) fn check_expiry(what: &str, expires_at: UnixTime, now: UnixTime) -> Result<(), Refusal> {
    if now >= expires_at {
        let message = format!("exp: the {what} expired at {expires_at}; the time is {now}");
        return Err(Refusal::new(Code::Expired, "exp", message));
    }
    Ok(())
}
