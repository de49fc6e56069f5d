//! PWMA-REC: the issuer's signed word that something was done and recorded.

use serde_json::json;

use super::authority::check_issued;
use super::mandate::MAX_TOKEN_BYTES;
use super::{CAPABILITY_TYP, Issuance, IssuerKeys, MANDATE_TYP};
use crate::jose::{Issuer, Jws, Unsigned};
use crate::json::Value;
use crate::{Digest, Refusal, UnixTime};

const TYP: &str = "pwma-rec+jwt";

/// What a receipt is for. Hashes are of whole tokens and intents; keys are thumbprints.
#[derive(Clone, Copy, Debug)]
#[allow(missing_docs)]
pub enum Event<'a> {
    AgentRegistered { intent: Digest, agent_id: &'a str, agent_key: Digest },
    AgentRevoked { agent_key: Digest },
    MandateIssued { intent: Digest, mandate: Digest },
    MandateRevoked { mandate: Digest },
    CapabilityMinted { mandate: Digest, action: Digest, capability: Digest },
    KeyProofSigned { intent: Digest, holder_key: Digest, proof: Digest },
    CredentialPresented { intent: Digest, holder_key: Digest, proof: Digest },
}

impl Event<'_> {
    /// The receipt of this event in `wallet`, ready for the issuer's key.
    pub fn unsigned(self, wallet: &str, issuance: &Issuance<'_>) -> Unsigned<Issuer> {
        let mut related = vec![("wallet", wallet.to_owned())];
        let mut key = |name, key: Digest| related.push((name, key.to_base64url()));
        let (event_type, hashes): (_, &[_]) = match self {
            Self::AgentRegistered { intent, agent_id, agent_key } => {
                key("agent_key", agent_key);
                related.push(("agent", agent_id.to_owned()));
                ("agent.registered", &[("intent", intent)])
            }
            Self::AgentRevoked { agent_key } => {
                key("agent_key", agent_key);
                ("agent.revoked", &[])
            }
            Self::MandateIssued { intent, mandate } => {
                ("mandate.issued", &[("intent", intent), ("mandate", mandate)])
            }
            Self::MandateRevoked { mandate } => ("mandate.revoked", &[("mandate", mandate)]),
            Self::CapabilityMinted { mandate, action, capability } => (
                "capability.minted",
                &[("mandate", mandate), ("action", action), ("capability", capability)],
            ),
            Self::KeyProofSigned { intent, holder_key, proof } => {
                key("holder_key", holder_key);
                ("credential.requested", &[("intent", intent), ("proof", proof)])
            }
            Self::CredentialPresented { intent, holder_key, proof } => {
                key("holder_key", holder_key);
                ("credential.presented", &[("intent", intent), ("proof", proof)])
            }
        };
        let hashes = hashes.iter().map(|(name, hash)| (*name, hash.to_string()));
        let claims = [
            ("eventType", json!(event_type)),
            ("related", Value::from_iter(related)),
            ("hashes", Value::from_iter(hashes)),
        ];
        issuance.statement(TYP, claims)
    }
}

/// The claims of a receipt that one of `keys` signed.
pub fn verify_receipt(token: &str, keys: &IssuerKeys, now: UnixTime) -> Result<Value, Refusal> {
    let verified = keys.verify("receipt", TYP, token)?;
    let claims = verified.object()?;
    check_issued("receipt", &claims, now)?;
    Ok(claims.members().clone().into())
}

/// A mandate, a capability or a receipt in the object that its PWMA schema describes.
///
/// It does not check the signature.
pub fn artifact(token: &str) -> Result<Value, Refusal> {
    let jws = Jws::parse("token", token, MAX_TOKEN_BYTES)?;
    let member = jws.expect_typ(MANDATE_TYP).map(|()| "credential");
    let member = member.or_else(|_| jws.expect_typ(CAPABILITY_TYP).map(|()| "token"));
    let member = member.or_else(|_| jws.expect_typ(TYP).map(|()| "receipt"))?;
    Ok(json!({"format": "jwt", member: token, "claims": jws.unverified_claims()?.members()}))
}
