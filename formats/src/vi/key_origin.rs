//! The `agent_attestation` claim: a service's word that it made the agent key and holds it.

use serde_json::json;

use super::chain::invalid;
use super::sd_jwt::{Validity, read_digest};
use crate::jose::{Algorithm, Issuer, Jws, KeySet, Unsigned};
use crate::json::{Field, Object, Value};
use crate::{Digest, Refusal, UnixTime};

const SCHEME: &str = "kcs-key-origin-v1";
const TYP: &str = "kcs-key-origin+jwt";
const NAME: &str = "agent_attestation";
const MAX_BYTES: usize = 4 << 10;

/// The attested service in which an agent key was generated. An imported key has none.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyOrigin {
    /// The tenant's issuer URL, whose key set verifies the statement.
    pub issuer: String,
    /// The deployment id.
    pub deployment: Digest,
    /// The hash of the policy in force when L3 was signed. It covers the approved measurements.
    pub policy: Digest,
    /// The hash of the policy in force when the key was made, if the service still knows it.
    pub key_policy: Option<Digest>,
    /// The kind of platform, as `kcs attest` names it.
    pub platform: String,
}

impl KeyOrigin {
    /// The claim's value, for the key with the thumbprint `agent`.
    pub(super) fn to_claim(
        &self,
        agent: Digest,
        (issued, expires): (UnixTime, UnixTime),
        issuer_kid: &str,
        signer: impl FnOnce(Unsigned<Issuer>) -> Result<String, Refusal>,
    ) -> Result<Value, Refusal> {
        let header = json!({"alg": Algorithm::Es256.as_str(), "typ": TYP, "kid": issuer_kid});
        let mut claims = json!({
            "iss": self.issuer,
            "iat": issued.0,
            "exp": expires.0,
            "cnf": {"jkt": agent.to_base64url()},
            "deployment": self.deployment.to_string(),
            "policy_hash": self.policy.to_string(),
            "platform": self.platform,
        });
        if let (Some(policy), Value::Object(claims)) = (self.key_policy, &mut claims) {
            claims.insert("key_policy_hash".into(), policy.to_string().into());
        }
        let token = signer(Unsigned::new(&header.to_string(), &claims.to_string()))?;
        Ok(json!({"type": SCHEME, "value": token}))
    }

    /// The token in L3's claim. The specification has verifiers pass over any other scheme.
    pub(super) fn find<'a>(l3: &Object<'a>) -> Option<&'a str> {
        let claim = l3.optional(NAME)?.value();
        claim
            .get("value")?
            .as_str()
            .filter(|_| claim.get("type").is_some_and(|kind| kind == SCHEME))
    }

    pub(super) fn verify(
        token: &str,
        agent: Digest,
        keys: &KeySet,
        now: UnixTime,
    ) -> Result<Self, Refusal> {
        let jws = Jws::parse(NAME, token, MAX_BYTES)?;
        jws.expect_typ(TYP)?;
        let key = keys.select(jws.kid()?);
        let key = key.ok_or_else(|| invalid(NAME, "agent_attestation names an unknown key"))?;
        let verified = jws.verify(key)?;
        let claims = verified.object()?;
        Validity::read(NAME, &claims)?.check(now)?;
        if read_digest(&claims.get("cnf")?.object()?.get("jkt")?)? != agent {
            return Err(invalid(NAME, "agent_attestation is about another key"));
        }
        let hash = |field: Field<'_>| field.parse("a sha256: hash", Digest::from_prefixed);
        Ok(Self {
            issuer: claims.get("iss")?.str()?.to_owned(),
            deployment: hash(claims.get("deployment")?)?,
            policy: hash(claims.get("policy_hash")?)?,
            platform: claims.get("platform")?.str()?.to_owned(),
            key_policy: claims.read_optional("key_policy_hash", hash)?,
        })
    }
}
