//! `kcs demo oap`: the lifecycle of a payment, with a simulated principal and rail.

use kcs_client::v1::{OapDids, OapResult};
use kcs_client::{Config, WalletCalls};
use kcs_formats::UnixTime;
use kcs_formats::json::Value;
use kcs_formats::oap::{Hash, idempotency_key};
use kcs_simulator::OapParty;
use serde_json::json;

use super::{Story, connect, over_the_limit, unattended};
use crate::dev::Folder;
use crate::failure::Failure;

const MANDATE: &str = "urn:oap:mandate:demo";

impl Story {
    pub(super) async fn oap(&mut self, config: &Config) -> Result<(), Failure> {
        let ((_, wallet), folder) = (connect(config).await?, Folder::named_by(config)?);
        let (principal, now) = (folder.oap_party("principal")?, folder.clock()?.now());
        let dids = unattended(wallet.create_oap_keys()).await?;
        let parties = Parties { wallet: &wallet, rail: folder.oap_party(OapParty::RAIL)?, now };
        self.say("keys", "The enclave holds the keys of the agent and of the wallet operator.")?;

        let mandate = principal.sign(&mandate(&principal, &dids, now))?.to_string();
        self.say("mandate", "The principal signs a mandate with a key of their own.")?;
        let consent =
            self.approved("register", config, wallet.register_oap_mandate(mandate.as_bytes()));
        let consent = parse(&consent.await?.chain_receipt)?;

        let room = request(&dids, "room", "189.00");
        let session = unattended(wallet.authorize_oap_payment(room.as_bytes())).await?;
        self.say(
            "session",
            "The operator authorizes EUR 189.00, and signs the request's hash too.",
        )?;
        let receipt = parse(&parties.pay(&session, &room, "settled").await?.chain_receipt)?;
        self.say("execute", "The agent checks that hash and signs. The operator accepts.")?;
        self.say(
            "settle",
            "The rail moves the money. The operator confirms, and the agent countersigns.",
        )?;
        if receipt.get("previous_receipt_hash") != Some(&json!(Hash::of(&consent)?)) {
            return Err(Failure::fault("the receipts do not form a chain"));
        }
        self.say(
            "receipt",
            "The agent's receipt follows its receipt for the mandate, in one chain.",
        )?;

        let flight = request(&dids, "flight", "300.00");
        let session =
            self.approved("confirm", config, wallet.authorize_oap_payment(flight.as_bytes()));
        let session = session.await?;
        let dinner = request(&dids, "dinner", "60.00");
        self.say("overspend", "The agent tries EUR 60.00 more, and is refused:")?;
        self.say("", &over_the_limit(wallet.authorize_oap_payment(dinner.as_bytes())).await?)?;
        parties.pay(&session, &flight, "failed").await?;
        let session = unattended(wallet.authorize_oap_payment(dinner.as_bytes())).await?;
        self.say(
            "release",
            "The rail signs that the EUR 300.00 failed, so now the EUR 60.00 fits.",
        )?;

        let revoked = parse(&unattended(wallet.revoke_oap_mandate(MANDATE)).await?.chain_receipt)?;
        if revoked.pointer("/affected_sessions/0/session_id")
            != parse(&session.document)?.get("session_id")
        {
            return Err(Failure::fault("the revocation does not list the open session"));
        }
        self.say(
            "revoke",
            "The mandate is revoked. The signed receipt lists that session as ended.",
        )?;
        let report = self.approved("report", config, wallet.report_oap_spending(0, None)).await?;
        let report = parse(&report.document)?;
        let total = report.pointer("/by_counterparty/0/total/value").and_then(Value::as_str);
        let total = total.ok_or_else(|| Failure::fault("the report has no total"))?;
        self.say("", &format!("They approve, and see that EUR {total} was spent."))
    }
}

struct Parties<'a> {
    wallet: &'a WalletCalls,
    rail: OapParty,
    now: UnixTime,
}

impl Parties<'_> {
    /// From an authorized session to the countersigned confirmation of the rail's `status`.
    async fn pay(
        &self,
        session: &OapResult,
        request: &str,
        status: &str,
    ) -> Result<OapResult, Failure> {
        let wallet = self.wallet;
        let execute = wallet.execute_oap_payment(session.document.as_bytes(), request.as_bytes());
        let accept = wallet.accept_oap_execution(unattended(execute).await?.document.as_bytes());
        let instruction = parse(&unattended(accept).await?.document)?;
        let mut report = json!({
            "session_id": instruction.get("session_id"),
            "status": status,
            "settlement_reference": "SIMULATED",
            "settled_amount": instruction.get("amount"),
            "settlement_timestamp": self.now.to_string(),
            "finality": "irrevocable_on_confirmation",
        });
        if let (Some(members), "failed") = (report.as_object_mut(), status) {
            let error = json!({"code": "insufficient_funds", "detail": "The account is empty."});
            members.insert("error".to_owned(), error);
        }
        let settle = wallet.settle_oap_payment(self.rail.sign(&report)?.to_string().as_bytes());
        let confirmation = unattended(settle).await?.document;
        let result =
            unattended(wallet.countersign_oap_confirmation(confirmation.as_bytes())).await?;
        if result.mismatch.is_empty() { Ok(result) } else { Err(Failure::Fault(result.mismatch)) }
    }
}

fn mandate(principal: &OapParty, dids: &OapDids, now: UnixTime) -> Value {
    let euros = |amount| json!({"amount": amount, "currency": "EUR"});
    json!({
        "mandate_id": MANDATE,
        "version": "1.0",
        "principal_did": principal.did(),
        "agent_did": dids.agent_did,
        "wallet_did": dids.wallet_did,
        "constraints": {
            "max_single_payment": euros("400.00"),
            "max_daily_spend": euros("500.00"),
            "max_monthly_spend": euros("2000.00"),
            "require_confirmation_above": euros("200.00"),
            "allowed_instruments": ["sepa-instant"],
        },
        "validity": {"not_before": now.to_string(), "not_after": now.plus(30 * 86_400).to_string()},
    })
}

fn request(dids: &OapDids, thing: &str, euros: &str) -> String {
    let (intent, offer) = ("urn:oap:intent:trip", format!("urn:oap:offer:{thing}"));
    let request = json!({
        "mandate_id": MANDATE,
        "agent_did": dids.agent_did,
        "intent_ref": intent,
        "offer_ref": offer,
        "amount": {"value": euros, "currency": "EUR"},
        "instrument_id": "sepa-instant",
        "counterparty_did": "did:web:travel.example",
        "commerce_primitive": {"preset": "retail_purchase"},
        "idempotency_key": idempotency_key(intent, &offer, &dids.agent_did),
    });
    request.to_string()
}

fn parse(json: &str) -> Result<Value, Failure> {
    serde_json::from_str(json).map_err(Failure::fault)
}
