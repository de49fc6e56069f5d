//! A running service with the Rust client and the approver, and the ways in which a call can end.

use std::fmt::Write as _;

use jsonwebtoken::jwk::JwkSet;
use jsonwebtoken::{DecodingKey, Validation};
use kcs_client::{Call, Client, Code, Config, Error, Outcome, RecipientKey, WalletCalls, v1};
use kcs_formats::base64url;
use kcs_formats::happ::Level;
use kcs_proto::WalletRequest;
use kcs_simulator::{Approver, CallerCa};
use serde_json::{Value, json};

use crate::support::dev::Dev;
pub(super) use crate::support::documents::uses;
use crate::support::documents::{SHOP, checkout, intent};
pub(super) use crate::support::http::get as http_get;

pub(super) const ISSUER: &str = "https://wallet.kcs.test";
/// The person who owns the wallet of `kcs dev`, and the name of its recipient.
pub(super) const DEV: &str = "dev";
pub(super) const WITH_POLICY: [&str; 2] = ["--policy", "policy"];
pub(super) const ALL_ROLES: [&str; 5] = ["wallets", "agent-keys", "vaults", "mandates", "payments"];
pub(super) const ALLOW_ALL: &str = r#"@id("all") permit (principal, action, resource);"#;

pub(super) struct Service {
    pub(super) dev: Dev,
    pub(super) client: Client,
    pub(super) wallet: WalletCalls,
    pub(super) approver: Approver,
}

impl Service {
    pub(super) async fn start() -> Self {
        Self::start_in(Dev::stopped(), &[]).await
    }

    pub(super) async fn start_in(mut dev: Dev, arguments: &[&str]) -> Self {
        dev.restart(arguments).unwrap();
        let (client, wallet) = dev.connect().await;
        let approver = Approver::load(&dev.path("state/approver.json")).unwrap();
        Self { dev, client, wallet, approver }
    }

    /// Sends SIGKILL to both processes first.
    pub(super) async fn restart(&mut self, arguments: &[&str]) {
        self.dev.restart(arguments).unwrap();
        (self.client, self.wallet) = self.dev.connect().await;
    }

    pub(super) fn wallet_id(&self) -> String {
        self.dev.config().wallet.unwrap()
    }

    /// The owner's credential for `challenge`.
    pub(super) fn approval(&self, challenge: &v1::Challenge) -> String {
        self.approver.approve(&challenge.intent, DEV, Level::Four).unwrap()
    }

    /// Sends a call that must ask for the owner's approval, and then succeed.
    pub(super) async fn approved<R: WalletRequest>(&self, call: Call<R>) -> R::Reply {
        approved_by(&self.approver, DEV, call).await
    }

    pub(super) async fn wallet_of(&self, person: &str) -> WalletCalls {
        let call = self.client.create_wallet(person, owner(&self.approver, person));
        self.client.wallet(approved_by(&self.approver, person, call).await.id)
    }

    pub(super) async fn agent(&self) -> v1::AgentKey {
        done(self.wallet.create_agent_key()).await
    }

    /// An approved root mandate for a new agent.
    pub(super) async fn mandate(&self, constraints: Value) -> String {
        let intent = intent(&self.agent().await.thumbprint, constraints);
        self.approved(self.issue(&intent, None)).await.token
    }

    pub(super) fn issue(
        &self,
        intent: &Value,
        parent: Option<&str>,
    ) -> Call<v1::IssueMandateRequest> {
        self.wallet.issue_mandate(intent.to_string().as_bytes(), parent)
    }

    pub(super) fn buy(&self, mandate: &str, cents: u64) -> Call<v1::MintCapabilityRequest> {
        buy(&self.wallet, mandate, cents)
    }

    pub(super) fn advance_clock(&self, seconds: u64) {
        self.dev.kcs(&format!("sim clock --advance {seconds}")).exits(0);
    }
}

pub(super) fn buy(
    wallet: &WalletCalls,
    mandate: &str,
    cents: u64,
) -> Call<v1::MintCapabilityRequest> {
    wallet.mint_capability(mandate, checkout(cents).to_string().as_bytes(), SHOP)
}

pub(super) async fn done<R: WalletRequest>(mut call: Call<R>) -> R::Reply {
    match call.send().await.unwrap() {
        Outcome::Done(reply) => reply,
        Outcome::StepUp(challenge) => panic!("asked for a step-up: {}", challenge.intent),
    }
}

pub(super) async fn challenged<R: WalletRequest>(mut call: Call<R>) -> v1::Challenge {
    challenge_in(call.send().await)
}

pub(super) async fn approved_by<R: WalletRequest>(
    approver: &Approver,
    person: &str,
    mut call: Call<R>,
) -> R::Reply {
    let challenge = challenge_in(call.send().await);
    let credential = approver.approve(&challenge.intent, person, Level::Four).unwrap();
    done(call.happ_evidence(challenge.ticket, credential)).await
}

fn challenge_in<T>(outcome: Result<Outcome<T>, Error>) -> v1::Challenge {
    match outcome.unwrap() {
        Outcome::StepUp(challenge) => challenge,
        Outcome::Done(_) => panic!("done without a step-up"),
    }
}

/// The message of the refusal that `call` must get.
pub(super) async fn refused<R: WalletRequest>(mut call: Call<R>, code: Code, rule: &str) -> String {
    refusal(call.send().await, code, rule)
}

#[track_caller]
pub(super) fn refusal<T>(result: Result<T, Error>, code: Code, rule: &str) -> String {
    match result {
        Err(Error::Refused(refusal)) => {
            assert_eq!((refusal.code(), refusal.rule()), (code, rule), "{refusal}");
            refusal.message().to_owned()
        }
        Err(other) => panic!("expected {code:?} by {rule}, got {other:?}"),
        Ok(_) => panic!("expected {code:?} by {rule}, but the call was not refused"),
    }
}

/// The check at which a client with this config gives up on its peer.
pub(super) async fn failed_check(config: &Config) -> &'static str {
    match Client::connect(config).await {
        Err(Error::Attestation { rule, .. }) => rule,
        Err(other) => panic!("{other:?}"),
        Ok(_) => panic!("the client connected"),
    }
}

pub(super) fn owner(approver: &Approver, person: &str) -> v1::Owner {
    let owner = approver.owner(person).unwrap();
    v1::Owner {
        issuer: owner.issuer().to_owned(),
        scheme: owner.scheme().to_owned(),
        subject: owner.subject().to_string(),
    }
}

/// A scratch folder with a bundle for [`WITH_POLICY`].
pub(super) fn with_policy(settings: &str, rules: &str) -> Dev {
    let dev = Dev::stopped();
    dev.write("policy/policy.toml", format!("version = 1\n{settings}"));
    dev.write("policy/rules.cedar", rules);
    dev
}

/// Adds a tenant to that bundle, and returns the CA of its callers.
pub(super) fn add_tenant(
    dev: &Dev,
    id: &str,
    callers: &[(&str, &[&str])],
    providers: &[Approver],
) -> CallerCa {
    let ca = CallerCa::generate().unwrap();
    dev.write(&format!("policy/{id}/ca.pem"), ca.certificate_pem());
    let mut tenant =
        format!("name = {id:?}\nissuer = \"https://{id}.example\"\ncaller_ca = \"{id}/ca.pem\"\n");
    for (name, roles) in callers {
        writeln!(tenant, "[[callers]]\nname = {name:?}\nroles = {roles:?}").unwrap();
    }
    for (index, provider) in providers.iter().enumerate() {
        let keys = format!("{id}/provider-{index}.json");
        dev.write(&format!("policy/{keys}"), provider.jwk().to_string());
        tenant.push_str(&provider.policy_entry(&keys));
    }
    dev.write(&format!("policy/tenants/{id}.toml"), tenant);
    ca
}

/// Connects with a certificate for `name` from `ca`.
pub(super) async fn connect_as(dev: &Dev, ca: &CallerCa, name: &str) -> Result<Client, Error> {
    let identity = ca.issue(name).unwrap();
    dev.write("other.pem", identity.certificate_pem);
    dev.write("other.key", identity.private_key_pem);
    let mut config = dev.config();
    (config.certificate, config.private_key) = (dev.path("other.pem"), dev.path("other.key"));
    Client::connect(&config).await
}

pub(super) fn total(cents: u64) -> Value {
    json!({"max_total_amount_minor": {"currency": "usd", "max": cents}})
}

pub(super) fn private_jwk() -> Value {
    parse(&RecipientKey::generate().unwrap().private_jwk())
}

pub(super) fn parse(json: &str) -> Value {
    serde_json::from_str(json).unwrap()
}

/// `document` with the member at `pointer` added or replaced.
pub(super) fn with(mut document: Value, pointer: &str, value: impl Into<Value>) -> Value {
    let (parent, name) = pointer.rsplit_once('/').unwrap();
    document.pointer_mut(parent).unwrap()[name] = value.into();
    document
}

/// The header of a JWT at 0, and its claims at 1.
pub(super) fn segment(token: &str, index: usize) -> Value {
    let bytes = base64url::decode(token.split('.').nth(index).unwrap()).unwrap();
    serde_json::from_slice(&bytes).unwrap()
}

/// `token` with one member of a [`segment`] changed, and its old signature.
pub(super) fn altered(token: &str, index: usize, pointer: &str, value: impl Into<Value>) -> String {
    let mut segments: Vec<_> = token.split('.').map(str::to_owned).collect();
    segments[index] = base64url::encode(with(segment(token, index), pointer, value).to_string());
    segments.join(".")
}

/// The claims of `token`, if a JWT library that we did not write accepts it under `jwks`.
pub(super) fn verified(token: &str, jwks: &Value) -> Option<Value> {
    let keys: JwkSet = serde_json::from_value(jwks.clone()).unwrap();
    let key = keys.find(&jsonwebtoken::decode_header(token).unwrap().kid.unwrap())?;
    let mut validation = Validation::new(jsonwebtoken::Algorithm::ES256);
    // The service's clock is not always this machine's, so tests look at these themselves.
    (validation.validate_exp, validation.validate_aud) = (false, false);
    let decoded = jsonwebtoken::decode(token, &DecodingKey::from_jwk(key).unwrap(), &validation);
    decoded.ok().map(|token| token.claims)
}

pub(super) fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window[0] == needle[0] && window == needle)
}
