//! The intent: a request for a mandate (PWMA §8).

use super::authority::{Authority, PURCHASE_SCOPE};
use super::envelope::{Envelope, ListKey};
use super::fields::{self, MAX_DOCUMENT_BYTES};
use super::{Grant, Mandate};
use crate::happ::read_uuid;
use crate::json::{self, Field, Numbers, Object};
use crate::text::quoted;
use crate::{Code, Digest, Refusal, UnixTime};

pub(super) const MANDATE_PROFILE: &str = "aaif.pwma.mandate.generic/v0.2";
const PURCHASE_OPERATION: &str = "mandate.purchase";
const MAX_SECONDS_AHEAD: u64 = 300;

/// A well-formed request for a mandate. The caller's names and display text are not kept.
#[derive(Clone, Debug)]
pub struct Intent {
    hash: Digest,
    requested: Authority,
}

impl Intent {
    /// Reads an intent of the generic mandate profile.
    pub fn parse(bytes: &[u8], now: UnixTime) -> Result<Self, Refusal> {
        let json = json::parse("intent", bytes, MAX_DOCUMENT_BYTES, Numbers::SafeIntegers)?;
        let intent = Field::root("intent", &json).object()?;
        fields::check_version(&intent)?;
        fields::check_profile(&intent.get("profile")?, MANDATE_PROFILE)?;
        intent.only(&[
            "version",
            "profile",
            "intentId",
            "issuedAt",
            "audience",
            "agent",
            "operation",
            "constraints",
            "display",
        ])?;
        read_uuid(&intent.get("intentId")?)?;
        check_issued_at(intent.get("issuedAt")?.rfc3339()?, now)?;
        read_party_id(&intent.get("audience")?.closed(&["id", "name"])?)?;
        check_display(intent.get("display")?)?;
        Ok(Self { requested: read_authority(&intent)?, hash: json::hash(&json)? })
    }

    /// The hash of the whole intent.
    pub fn hash(&self) -> Digest {
        self.hash
    }

    /// Checks the request as a root mandate, or as a child of `parent`.
    pub fn grant(&self, parent: Option<&Mandate>, now: UnixTime) -> Result<Grant, Refusal> {
        Grant::check(self.requested.clone(), self.hash, parent, now)
    }
}

fn read_authority(intent: &Object<'_>) -> Result<Authority, Refusal> {
    let constraints = intent.get("constraints")?.closed(&["expiresAt", "oneTime", "envelope"])?;
    let mut envelope = constraints.read_optional("envelope", Envelope::read)?.unwrap_or_default();
    // In the envelope, the single use also binds children and is plain to relying parties.
    if constraints.get("oneTime")?.bool()? {
        envelope.limits.max_uses = Some(1);
    }

    let operation = intent.get("operation")?.closed(&["type", "parameters"])?;
    let operation_type = fields::identifier(operation.get("type")?)?;
    // Any other parameter might be a limit that its author expects to hold.
    let parameters =
        operation.get("parameters")?.closed(&["scope", "aud", "currency", "purpose"])?;
    for description in ["currency", "purpose"] {
        parameters.read_optional(description, |text| text.str())?;
    }
    let stated = |name| parameters.read_optional(name, |set| fields::set(set, fields::identifier));

    let agent = intent.get("agent")?.closed(&["id", "name", "cnf"])?;
    Ok(Authority {
        agent_id: read_party_id(&agent)?,
        holder: fields::holder(agent.get("cnf")?)?,
        scopes: stated("scope")?.map_or_else(|| implied_scopes(&operation_type), Ok)?,
        audiences: stated("aud")?.map_or_else(|| implied_audiences(&envelope), Ok)?,
        expires_at: constraints.get("expiresAt")?.rfc3339()?,
        envelope,
    })
}

fn implied_scopes(operation_type: &str) -> Result<Vec<String>, Refusal> {
    if operation_type != PURCHASE_OPERATION {
        let message = format!(
            "scope: the operation {} implies none; list them in operation.parameters.scope",
            quoted(operation_type)
        );
        return Err(Refusal::new(Code::Unsupported, "scope", message));
    }
    Ok(vec![PURCHASE_SCOPE.to_owned()])
}

fn implied_audiences(envelope: &Envelope) -> Result<Vec<String>, Refusal> {
    let named = envelope.list(ListKey::Audience).or(envelope.list(ListKey::MerchantId));
    named.map(<[String]>::to_vec).ok_or_else(|| {
        let message = "aud: the intent names no audience; give operation.parameters.aud, \
                       or audience or merchant_id in the envelope";
        Refusal::new(Code::Malformed, "aud", message)
    })
}

fn check_issued_at(issued_at: UnixTime, now: UnixTime) -> Result<(), Refusal> {
    if issued_at > now.plus(MAX_SECONDS_AHEAD) {
        let message = format!(
            "issuedAt: {issued_at} is over {MAX_SECONDS_AHEAD} seconds ahead of the time, {now}"
        );
        return Err(Refusal::new(Code::NotYetValid, "issuedAt", message));
    }
    Ok(())
}

fn read_party_id(party: &Object<'_>) -> Result<String, Refusal> {
    party.read_optional("name", |name| name.str())?;
    fields::identifier(party.get("id")?)
}

fn check_display(field: Field<'_>) -> Result<(), Refusal> {
    let display = field.object()?;
    for required in ["title", "summary"] {
        display.get(required)?.str()?;
    }
    for optional in ["language", "riskNotice"] {
        display.read_optional(optional, |text| text.str())?;
    }
    Ok(())
}
