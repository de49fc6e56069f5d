//! A request for a capability in the form of an intent (PWMA §13.6).

use super::authority::check_expiry;
use super::envelope::Envelope;
use super::fields::{self, MAX_DOCUMENT_BYTES};
use super::frame::Frame;
use super::{Action, ActionType};
use crate::{Digest, Refusal, UnixTime};

pub(super) const CAPABILITY_PROFILE: &str = "aaif.pwma.capability.generic/v0.2";

/// An action, its audience, and the limits that [`Permit::within`](super::Permit::within) adds.
#[derive(Clone, Debug)]
pub struct CapabilityIntent {
    /// What is to be authorised.
    pub action: Action,
    /// The relying party.
    pub audience: String,
    pub(super) hash: Digest,
    pub(super) agent_id: String,
    pub(super) agent_key: Digest,
    pub(super) expires_at: UnixTime,
    pub(super) envelope: Envelope,
}

impl CapabilityIntent {
    /// Reads an intent of the generic capability profile.
    pub fn parse(bytes: &[u8], declared: &[ActionType], now: UnixTime) -> Result<Self, Refusal> {
        let json = Frame::json(bytes, MAX_DOCUMENT_BYTES)?;
        let frame = Frame::read(&json, CAPABILITY_PROFILE, now)?;
        check_expiry("intent", frame.expires_at, now)?;
        let parameters = frame.parameters(&["action", "aud"])?;
        Ok(Self {
            action: Action::read(parameters.get("action")?, declared)?,
            audience: fields::name(parameters.get("aud")?)?,
            hash: frame.hash,
            agent_key: frame.agent_key()?,
            agent_id: frame.agent_id,
            expires_at: frame.expires_at,
            envelope: frame.envelope,
        })
    }
}
