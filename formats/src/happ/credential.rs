//! The consent credential as a provider writes and delivers it.

use serde_json::{Value, json};
use uuid::Uuid;

use super::{Intent, Level, Owner, Provider};
use crate::UnixTime;

/// The default of HAPP's reference provider.
const LIFETIME_SECONDS: u64 = 120;

/// The claims that `provider` would sign when `owner` approves `intent`, for simulated approvers.
pub fn credential_claims(
    intent: &Intent,
    provider: &Provider,
    owner: &Owner,
    level: Level,
    id: Uuid,
    now: UnixTime,
) -> Value {
    json!({
        "issuer": provider.issuer,
        "iss": provider.issuer,
        "aud": intent.audience_id(),
        "jti": id.to_string(),
        "iat": now.0,
        "nbf": now.0,
        "exp": now.plus(LIFETIME_SECONDS).0,
        "intent_hash": intent.hash().to_string(),
        "presentation_hash": intent.presentation_hash(provider.signing_view).to_string(),
        "assurance": {
            "level": level.to_string(),
            "verifiedAt": now.to_string(),
            "method": "simulated",
        },
        "providerCertification": {"ref": "urn:kcs:simulated-provider"},
        "identityBinding": {
            "mode": "verified",
            "scheme": owner.scheme(),
            "subject": owner.subject(),
        },
    })
}

/// The JWT in `response`, which is a bare string or a provider's `{format, credential, claims}`.
///
/// The rest of an envelope is unsigned, any key set in it included, and is never read.
pub fn credential_from_response(response: &Value) -> Option<&str> {
    match response {
        Value::String(credential) => Some(credential),
        envelope if envelope.get("format")? == "jwt" => envelope.get("credential")?.as_str(),
        _ => None,
    }
}
