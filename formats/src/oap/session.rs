//! Payment Sessions (§3.4) and the requests to execute them (§3.5), as they are received.

use serde_json::{Value, json};

use super::document::{Document, identifier, present, short_text, to_hex};
use super::{Bid, Did, Hash};
use crate::{Refusal, UnixTime};

pub(super) const SESSION_URN: &str = "urn:oap:session:";
/// What stands for the hash before a chain's first receipt.
pub(super) const GENESIS: &str = "genesis";

pub(super) struct Session {
    pub(super) document: Document,
    pub(super) id: String,
    pub(super) status: String,
    pub(super) mandate_id: String,
    pub(super) expires_at: UnixTime,
    pub(super) mandate_hash: Option<Hash>,
    pub(super) request_hash: Option<Hash>,
    pub(super) instrument: Option<String>,
}

impl Session {
    pub(super) fn parse(bytes: &[u8]) -> Result<Self, Refusal> {
        let document = Document::parse("session", bytes, "signature")?;
        let object = document.members(&[
            "session_id",
            "status",
            "mandate_id",
            "expires_at",
            "execute_endpoint",
            "selected_instrument_id",
            "session_type",
            "mandate_hash",
            "request_hash",
            "cooling_off_deadline",
            "pending_receipt",
        ])?;
        Ok(Self {
            id: identifier(object.get("session_id")?, SESSION_URN)?,
            status: short_text(object.get("status")?)?,
            mandate_id: short_text(object.get("mandate_id")?)?,
            expires_at: object.get("expires_at")?.rfc3339()?,
            mandate_hash: object.read_optional("mandate_hash", Hash::read)?,
            request_hash: object.read_optional("request_hash", Hash::read)?,
            instrument: object.read_optional("selected_instrument_id", short_text)?,
            document,
        })
    }
}

#[derive(Clone)]
pub(super) struct Execution {
    pub(super) session_id: String,
    pub(super) agent: Did,
    pub(super) tip: Option<Hash>,
    pub(super) bid: Option<Bid>,
}

impl Execution {
    pub(super) fn read(document: &Document) -> Result<Self, Refusal> {
        let known = ["session_id", "agent_did", "receipt_chain_tip", "bid", "bid_nonce"];
        let object = document.members(&known)?;
        let nonce = object.read_optional("bid_nonce", |nonce| nonce.str())?;
        let tip = object.get("receipt_chain_tip")?;
        Ok(Self {
            session_id: identifier(object.get("session_id")?, SESSION_URN)?,
            agent: Did::read(object.get("agent_did")?)?,
            tip: if tip.str()? == GENESIS { None } else { Some(Hash::read(tip)?) },
            bid: object.read_optional("bid", |bid| Bid::parse(bid.str()?, nonce))?,
        })
    }

    pub(super) fn to_json(&self) -> Value {
        present(json!({
            "session_id": self.session_id,
            "agent_did": self.agent,
            "receipt_chain_tip": link(self.tip),
            "bid": self.bid.as_ref().map(|bid| &bid.text),
            "bid_nonce": self.bid.as_ref().and_then(|bid| bid.nonce).map(to_hex),
        }))
    }
}

pub(super) fn link(tip: Option<Hash>) -> String {
    tip.map_or(GENESIS.to_owned(), String::from)
}
