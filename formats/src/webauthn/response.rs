//! What the two ceremonies share: the browser's JSON, and the client data inside it.

use super::{Expected, Origins, invalid};
use crate::json::{self, Field, Numbers, Object, Value};
use crate::text::quoted;
use crate::{Digest, Refusal, base64url};

/// Leaves room for the certificates of an attestation statement.
const MAX_BYTES: usize = 32 * 1024;
const MAX_ORIGIN_CHARS: usize = 256;
const ID_BYTES: std::ops::RangeInclusive<usize> = 16..=1023;

pub(super) struct Response {
    pub(super) credential_id: Vec<u8>,
    pub(super) client_data: ClientData,
}

impl Response {
    /// `rest` reads the ceremony's own members of `response`.
    pub(super) fn parse<T>(
        name: &str,
        text: &str,
        rest: impl FnOnce(&Object<'_>) -> Result<T, Refusal>,
    ) -> Result<(Self, T), Refusal> {
        let value = json::parse(name, text.as_bytes(), MAX_BYTES, Numbers::Any)?;
        if value.pointer("/clientExtensionResults/prf/results/first").is_some() {
            let message = "the passkey's PRF output must stay on the person's device; \
                           remove clientExtensionResults.prf.results there";
            return Err(invalid("prf_exposed", message));
        }
        let credential = Field::root(name, &value).object()?;
        credential.get("type")?.parse("public-key", |it| (it == "public-key").then_some(()))?;
        let credential_id = credential.get("id")?.parse("16 to 1023 bytes in base64url", |id| {
            base64url::decode(id).filter(|id| ID_BYTES.contains(&id.len()))
        })?;
        let response = credential.get("response")?.object()?;
        let client_data = ClientData::parse(&bytes(&response, "clientDataJSON")?)?;
        Ok((Self { credential_id, client_data }, rest(&response)?))
    }
}

pub(super) struct ClientData {
    /// Of the bytes as they came, which is what the authenticator signed.
    pub(super) hash: Digest,
    pub(super) challenge: Vec<u8>,
    pub(super) origin: String,
    ceremony: String,
    is_framed: bool,
}

impl ClientData {
    fn parse(text: &[u8]) -> Result<Self, Refusal> {
        let value: Value = json::parse("clientDataJSON", text, MAX_BYTES, Numbers::Any)?;
        let members = Field::root("clientDataJSON", &value).object()?;
        let cross_origin = members.read_optional("crossOrigin", |it| it.bool())?;
        Ok(Self {
            hash: Digest::of(text),
            challenge: bytes(&members, "challenge")?,
            origin: members.get("origin")?.text(1..=MAX_ORIGIN_CHARS)?.to_owned(),
            ceremony: members.get("type")?.str()?.to_owned(),
            is_framed: cross_origin == Some(true) || members.optional("topOrigin").is_some(),
        })
    }

    pub(super) fn check(&self, ceremony: &str, expected: &Expected<'_>) -> Result<(), Refusal> {
        if self.ceremony != ceremony {
            let message = format!("the ceremony is {}, not {ceremony}", quoted(&self.ceremony));
            Err(invalid("type", message))
        } else if self.challenge != expected.challenge {
            Err(invalid("challenge", "the passkey answered another challenge"))
        } else if matches!(expected.origins, Origins::Only(all) if !all.contains(&self.origin)) {
            Err(invalid("origin", format!("passkeys are not accepted at {}", quoted(&self.origin))))
        } else if self.is_framed {
            Err(invalid("cross_origin", "the page was inside a frame of another origin"))
        } else {
            Ok(())
        }
    }
}

pub(super) fn bytes(object: &Object<'_>, name: &str) -> Result<Vec<u8>, Refusal> {
    object.get(name)?.parse("unpadded base64url", base64url::decode)
}
