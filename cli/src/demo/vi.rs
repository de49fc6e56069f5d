//! `kcs demo vi`: a card, the owner's limits, two purchases and their recipients' verdicts.

use kcs_client::Config;
use kcs_client::v1::{ViDialect, ViPayment};
use kcs_formats::jose::{Jwk, KeySet};
use kcs_formats::json::{Field, Value};
use kcs_formats::vi::{Dispute, Presentation, TrustedIssuer, VerifiedCheckout, VerifiedPayment};
use kcs_formats::{Currency, Money, UnixTime};
use kcs_simulator::CardIssuer;
use serde_json::json;

use super::documents::SHOP;
use super::{Story, connect, over_the_limit, unattended};
use crate::dev::Folder;
use crate::failure::Failure;

const NETWORK: &str = "https://network.example";

impl Story {
    pub(super) async fn vi(&mut self, config: &Config) -> Result<(), Failure> {
        let ((client, wallet), folder) = (connect(config).await?, Folder::named_by(config)?);
        let (issuer, clock) = (folder.card_issuer()?, folder.clock()?);
        let user = parse(&unattended(wallet.create_vi_user_key()).await?.jwk)?;
        let l1 = issuer.issue(&Jwk::read(Field::root("jwk", &user))?.key, clock.now())?;
        self.say(
            "card",
            "The enclave makes a key for the owner. An issuer binds a card to it (L1).",
        )?;

        let agent = parse(&unattended(wallet.create_agent_key()).await?.jwk)?;
        let call =
            wallet.delegate_vi(&l1, limits(&agent, clock.now()).as_bytes(), ViDialect::April);
        let l2 = self.approved("delegate", config, call).await?.l2;
        self.say("", "They approve, and their key signs the mandates (L2).")?;

        let recipients = Recipients {
            issuers: [TrustedIssuer {
                iss: Some(CardIssuer::ISS.to_owned()),
                keys: KeySet::read(Field::root("jwks", &issuer.jwks()))?,
                credential_types: Vec::new(),
            }],
            service: KeySet::read(Field::root("jwks", &parse(&client.issuer_keys().await?.jwks)?))?,
        };
        let buy = |cents| wallet.sign_vi_payment(&l1, &l2, purchase(cents).as_bytes());
        buy(4500).dry_run().await?;
        self.say("dry run", "A purchase of USD 45.00 would be signed. Asking spends nothing.")?;
        for cents in [4500, 3000] {
            let payment = unattended(buy(cents)).await?;
            self.say("buy", "The agent's key signs the payment (L3a) and the checkout (L3b).")?;
            self.say("verify", &recipients.verify(&l1, &payment, clock.now())?)?;
        }

        let pairs = wallet.inspect_vi(&l1, &l2).await?.pairs;
        let left = pairs.first().and_then(|pair| {
            Some(Money {
                currency: Currency::from_upper(&pair.currency)?,
                minor: pair.budget_left?,
            })
        });
        let left = left.ok_or_else(|| Failure::fault("the mandate has no budget"))?;
        self.say("inspect", &format!("{left} of the budget is left."))?;
        self.say("overspend", "The agent tries USD 10.00 more, and is refused:")?;
        self.say("", &over_the_limit(buy(1000)).await?)
    }
}

/// What the network and the merchant trust.
struct Recipients {
    issuers: [TrustedIssuer; 1],
    /// The keys that the attested service gave as its own.
    service: KeySet,
}

impl Recipients {
    fn verify(&self, l1: &str, signed: &ViPayment, now: UnixTime) -> Result<String, Failure> {
        let view = |l2, l3, audience| Presentation {
            l1,
            l2,
            l3: Some(l3),
            audience: Some(audience),
            nonce: None,
        };
        let network = view(&signed.l2_for_network, &signed.l3a, NETWORK);
        let merchant = view(&signed.l2_for_merchant, &signed.l3b, SHOP);
        let payment = VerifiedPayment::verify(&network, &self.issuers, now)?;
        Dispute::join(&payment, &VerifiedCheckout::verify(&merchant, &self.issuers, now)?)?;
        let origin = payment.key_origin(&self.service, now)?;
        let origin = origin.ok_or_else(|| Failure::fault("L3a has no agent_attestation"))?;
        Ok(format!(
            "The merchant accepts the cart. The network accepts {}, and sees that the key was \
             made in the enclave, on the platform {}.",
            payment.amount(),
            origin.platform
        ))
    }
}

/// Up to USD 50 a purchase and USD 80 in all, at one shop, for a day.
fn limits(agent: &Value, now: UnixTime) -> String {
    let expires = now.plus(86_400);
    let date =
        |time: UnixTime| time.to_string().chars().take_while(|&c| c != 'T').collect::<String>();
    let atlas = json!({"id": "atlas", "title": "Atlas"});
    let request = json!({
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
            {"type": "mandate.payment.amount_range", "currency": "USD", "max": 5000},
            {"type": "mandate.payment.budget", "currency": "USD", "max": 8000},
            {
                "type": "mandate.payment.agent_recurrence",
                "frequency": "ON_DEMAND",
                "start_date": date(now),
                "end_date": date(expires),
            },
        ],
    });
    request.to_string()
}

fn purchase(cents: u64) -> String {
    let purchase = json!({
        "amount": cents,
        "currency": "USD",
        "payee": shop(),
        "merchant": shop(),
        "payment_instrument": card(),
        "line_items": [{"id": "atlas", "quantity": 1}],
        "checkout_jwt": format!("checkout-{cents}"),
        "network_audience": NETWORK,
        "merchant_audience": SHOP,
        "nonce": format!("order-{cents}"),
    });
    purchase.to_string()
}

fn shop() -> Value {
    json!({"id": "books", "name": "Books", "website": SHOP})
}

fn card() -> Value {
    json!({"type": "card", "id": "card-1"})
}

fn parse(json: &str) -> Result<Value, Failure> {
    serde_json::from_str(json).map_err(Failure::fault)
}
