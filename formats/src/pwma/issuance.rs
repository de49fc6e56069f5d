//! What the tokens of an issuer have in common.

use serde_json::{Value, json};
use uuid::Uuid;

use super::authority::{Authority, check_expiry};
use crate::jose::{Algorithm, Issuer, Unsigned};
use crate::{Refusal, UnixTime};

/// The `typ` header of a mandate.
pub const MANDATE_TYP: &str = "pwma-mandate+jwt";

/// The `typ` header of a capability.
pub const CAPABILITY_TYP: &str = "pwma-cap+jwt";

/// What the issuer adds to a token.
#[derive(Clone, Copy)]
pub struct Issuance<'a> {
    /// The `iss` claim.
    pub issuer: &'a str,
    /// The id of the key that will sign.
    pub kid: &'a str,
    /// The `jti` claim.
    pub id: Uuid,
    /// The `iat` claim.
    pub now: UnixTime,
    /// Gives the id under which an audience knows the wallet's owner.
    pub owner_for: &'a dyn Fn(&str) -> String,
}

impl Issuance<'_> {
    /// A token with the claims that both kinds share, then its `own`.
    pub(super) fn token<'c>(
        &self,
        typ: &str,
        authority: &Authority,
        expires_at: UnixTime,
        own: impl IntoIterator<Item = (&'c str, Value)>,
    ) -> Result<Unsigned<Issuer>, Refusal> {
        check_expiry("token to be signed", expires_at, self.now)?;
        let shared = [
            ("sub", json!(authority.agent_id)),
            ("exp", json!(expires_at.0)),
            ("cnf", json!({"jkt": authority.holder.to_base64url()})),
        ];
        Ok(self.statement(typ, shared.into_iter().chain(own)))
    }

    /// Anything that the issuer says: who, when and under which id, then its `own` claims.
    pub(super) fn statement<'c>(
        &self,
        typ: &str,
        own: impl IntoIterator<Item = (&'c str, Value)>,
    ) -> Unsigned<Issuer> {
        let header = json!({"alg": Algorithm::Es256.as_str(), "typ": typ, "kid": self.kid});
        let shared = [
            ("iss", json!(self.issuer)),
            ("jti", json!(self.id.to_string())),
            ("iat", json!(self.now.0)),
        ];
        let claims: Value = shared.into_iter().chain(own).collect();
        Unsigned::new(&header.to_string(), &claims.to_string())
    }
}
