//! Verifiable Intent L3 pairs, each for a purchase of its own.

use anyhow::{Result, bail, ensure};
use kcs_formats::UnixTime;
use kcs_formats::jose::{Jwk, KeySet};
use kcs_formats::json::Field;
use kcs_formats::vi::{Dispute, Presentation, TrustedIssuer, VerifiedCheckout, VerifiedPayment};
use kcs_proto::v1::{self, SignViPaymentRequest, SignViPaymentResponse};
use kcs_proto::{Outcome, WalletResponse};
use kcs_simulator::{CardIssuer, SimulatedClock};
use prost::Message;
use serde_json::{Value, json};

use super::{BUDGET, MAX_AMOUNT, MERCHANT, RESULT_TAG, SHOP, Work, amount, envelope, pick};
use crate::servers::node::Node;
use crate::wallets::{Wallet, WalletServer};
use crate::wire::frame;

const NETWORK: &str = "https://network.example";
const MANDATE_SECONDS: u64 = 7 * 86_400;

pub(crate) struct Payments {
    chains: Vec<Chain>,
    issuers: [TrustedIssuer; 1],
    /// The members that all purchases have, and the closing brace.
    common: String,
}

#[derive(Clone, Default)]
struct Chain {
    wallet_id: String,
    l1: String,
    l2: String,
}

impl Payments {
    /// Gives each wallet a card and an L2, and shows that to the service in a first purchase.
    pub(crate) async fn new(node: &Node, wallets: &[Wallet]) -> Result<Self> {
        let server = WalletServer::connect(node).await?;
        let issuer = CardIssuer::open(&node.folder.join("card-issuer.json"))?;
        let keys = KeySet::read(Field::root("jwks", &issuer.jwks()))?;
        let iss = Some(CardIssuer::ISS.to_owned());
        let mut payments = Self {
            chains: Vec::new(),
            issuers: [TrustedIssuer { iss, keys, credential_types: Vec::new() }],
            common: common_members().to_string().split_off(1),
        };
        for Wallet { owner, id, .. } in wallets {
            let now = SimulatedClock::real_time();
            let user = server.call(owner, id, v1::CreateViUserKeyRequest::default()).await?;
            let user = Jwk::read(Field::root("jwk", &serde_json::from_str(&user.jwk)?))?;
            let l1 = issuer.issue(&user.key, now)?;
            let agent = server.call(owner, id, v1::CreateAgentKeyRequest::default()).await?;
            let request = v1::DelegateViRequest {
                l1: l1.clone(),
                request: limits(&serde_json::from_str(&agent.jwk)?, now).to_string().into(),
                dialect: v1::ViDialect::April.into(),
                ..Default::default()
            };
            let l2 = server.call(owner, id, request).await?.l2;
            let chain = Chain { wallet_id: id.clone(), l1, l2 };
            server.call(owner, id, payments.purchase(chain.clone(), super::new_number())).await?;
            payments.chains.push(chain);
        }
        Ok(payments)
    }

    fn chain(&self, number: u64) -> Chain {
        self.chains.get(pick(number, self.chains.len())).cloned().unwrap_or_default()
    }

    fn purchase(&self, Chain { wallet_id, l1, l2 }: Chain, number: u64) -> SignViPaymentRequest {
        let (cents, common) = (amount(number), &self.common);
        let purchase = format!(
            r#"{{"amount":{cents},"checkout_jwt":"cart-{number}","nonce":"n-{number}",{common}"#
        );
        SignViPaymentRequest {
            call: envelope(&wallet_id, number),
            l1,
            l2,
            purchase: purchase.into(),
        }
    }
}

impl Work for Payments {
    fn request(&self, number: u64) -> Vec<u8> {
        frame(&self.purchase(self.chain(number), number))
    }

    fn is_done(&self, reply: &[u8]) -> bool {
        reply.starts_with(&[RESULT_TAG])
    }

    fn verify(&self, number: u64, reply: &[u8], at: UnixTime) -> Result<()> {
        let outcome = SignViPaymentResponse::decode(reply)?.into_outcome();
        let Some(Outcome::Done((signed, _))) = outcome else { bail!("it has no payment") };
        let l1 = &self.chain(number).l1;
        let view = |l2, l3, audience| Presentation {
            l1,
            l2,
            l3: Some(l3),
            audience: Some(audience),
            nonce: None,
        };
        let network = view(&signed.l2_for_network, &signed.l3a, NETWORK);
        let merchant = view(&signed.l2_for_merchant, &signed.l3b, SHOP);
        let payment = VerifiedPayment::verify(&network, &self.issuers, at)?;
        Dispute::join(&payment, &VerifiedCheckout::verify(&merchant, &self.issuers, at)?)?;
        ensure!(payment.amount().minor == amount(number), "it is for another amount");
        Ok(())
    }
}

fn limits(agent: &Value, now: UnixTime) -> Value {
    let expires = now.plus(MANDATE_SECONDS);
    let date =
        |time: UnixTime| time.to_string().chars().take_while(|&c| c != 'T').collect::<String>();
    let atlas = json!({"id": "atlas", "title": "Atlas"});
    json!({
        "aud": "https://shopper.example",
        "nonce": "mandate",
        "exp": expires.0,
        "jwk": agent,
        "payment_instrument": card(),
        "checkout": [
            {"type": "mandate.checkout.allowed_merchants", "allowed": [shop()]},
            {
                "type": "mandate.checkout.line_items",
                "items": [{"id": "book", "acceptable_items": [atlas], "quantity": 1}],
            },
        ],
        "payment": [
            {"type": "mandate.payment.allowed_payees", "allowed": [shop()]},
            {"type": "mandate.payment.amount_range", "currency": "USD", "max": MAX_AMOUNT},
            {"type": "mandate.payment.budget", "currency": "USD", "max": BUDGET},
            {
                "type": "mandate.payment.agent_recurrence",
                "frequency": "ON_DEMAND",
                "start_date": date(now),
                "end_date": date(expires),
            },
        ],
    })
}

fn common_members() -> Value {
    json!({
        "currency": "USD",
        "payee": shop(),
        "merchant": shop(),
        "payment_instrument": card(),
        "line_items": [{"id": "atlas", "quantity": 1}],
        "network_audience": NETWORK,
        "merchant_audience": SHOP,
    })
}

fn shop() -> Value {
    json!({"id": MERCHANT, "name": "Books", "website": SHOP})
}

fn card() -> Value {
    json!({"type": "card", "id": "card-1"})
}
