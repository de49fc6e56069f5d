//! Wallets that spend, and the books against which a ledger is checked afterwards.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use kcs_client::{Call, Client, Code, Config, Error, Outcome, Refusal, v1};
use kcs_formats::happ::Level;
use kcs_proto::WalletRequest;
use kcs_simulator::Approver;
use serde_json::json;
use tokio::runtime::Runtime;
use tokio::task::{JoinHandle, JoinSet};

use super::postgres::wait_until;
use super::steps::{audit, endpoint};
use crate::support::dev::Dev;
use crate::support::documents::{SHOP, checkout, intent};

/// Enough that two nodes nearly always hold some each.
const WALLETS: usize = 6;
/// Each wallet's mandate, in cents.
pub(super) const BUDGET: u64 = 100_000;
/// Leaves the processors to the service.
const BUYERS_PAUSE: Duration = Duration::from_millis(20);

pub(super) struct Shop {
    pub(super) runtime: Runtime,
    pub(super) accounts: Vec<Arc<Account>>,
    config: Config,
    approver: Approver,
    buyers: Vec<JoinHandle<()>>,
    closing: Arc<AtomicBool>,
}

impl Shop {
    /// Makes the wallets and their mandates.
    pub(super) fn open(dev: &Dev) -> Self {
        let mut shop = Self {
            runtime: Runtime::new().unwrap(),
            accounts: Vec::new(),
            config: dev.config(),
            approver: Approver::load(&dev.path("state/approver.json")).unwrap(),
            buyers: Vec::new(),
            closing: Arc::default(),
        };
        let client = shop.client(dev);
        for person in (0..WALLETS).map(|number| format!("buyer-{number}")) {
            let account = shop.runtime.block_on(shop.account(&client, &person));
            shop.accounts.push(Arc::new(account));
        }
        shop
    }

    /// A new client, which has seen no receipt.
    pub(super) fn client(&self, dev: &Dev) -> Client {
        self.client_at(endpoint(dev), 60)
    }

    /// The same, for a call that is to get no answer.
    pub(super) fn impatient_client(&self, dev: &Dev) -> Client {
        self.client_at(endpoint(dev), 2)
    }

    pub(super) fn client_at(&self, endpoint: String, timeout_seconds: u32) -> Client {
        let mut config = self.config.clone();
        (config.endpoint, config.timeout_seconds) = (endpoint, timeout_seconds);
        let mut client = None;
        wait_until("a client connects", || {
            match self.runtime.block_on(Client::connect(&config)) {
                Err(Error::Unavailable(_)) => {}
                connected => client = Some(connected.unwrap()),
            }
            client.is_some()
        });
        client.unwrap()
    }

    pub(super) async fn create_wallet(
        &self,
        client: &Client,
        user_id: &str,
        person: &str,
    ) -> Result<v1::Wallet, Error> {
        let owner = self.approver.owner(person).unwrap();
        let owner = v1::Owner {
            issuer: owner.issuer().to_owned(),
            scheme: owner.scheme().to_owned(),
            subject: owner.subject().to_string(),
        };
        self.approved(person, client.create_wallet(user_id, owner)).await
    }

    /// One order of a cent from the first wallet.
    pub(super) fn buy(&self, client: &Client, order: &str) -> Result<(), Error> {
        self.runtime.block_on(self.accounts[0].buy(client, order, 1))
    }

    /// One order of a cent from each wallet, all at once.
    pub(super) fn buy_from_each(&self, client: &Client) -> Vec<Result<(), Error>> {
        let _inside = self.runtime.enter();
        let orders = self.accounts.iter().cloned().map(|account| {
            let client = client.clone();
            async move { account.buy(&client, &account.next_order(), 1).await }
        });
        self.runtime.block_on(orders.collect::<JoinSet<_>>().join_all())
    }

    /// Has every wallet buy through `client` from now on. Each order is repeated until it is done.
    pub(super) fn start_buying(&mut self, client: &Client) {
        for account in &self.accounts {
            let (account, client) = (account.clone(), client.clone());
            let closing = self.closing.clone();
            self.buyers.push(self.runtime.spawn(async move {
                while !closing.load(Ordering::Relaxed) {
                    let order = account.next_order();
                    while let Err(error) = account.buy(&client, &order, 1).await {
                        assert!(matches!(error, Error::Unavailable(_)), "{error:?}");
                    }
                    tokio::time::sleep(BUYERS_PAUSE).await;
                }
            }));
        }
    }

    /// Waits until each wallet has had an order done that began after this call.
    #[track_caller]
    pub(super) fn await_sales(&self) {
        let in_flight = self.buyers.len() / WALLETS;
        let sold = || self.accounts.iter().map(|account| account.sales().len());
        let before: Vec<_> = sold().collect();
        wait_until("every wallet buys", || {
            assert!(!self.buyers.iter().any(JoinHandle::is_finished), "a buyer has failed");
            sold().zip(&before).all(|(now, before)| now > before + in_flight)
        });
    }

    #[track_caller]
    pub(super) fn stop_buying(&mut self) {
        self.closing.store(true, Ordering::Relaxed);
        wait_until("the last orders are done", || self.buyers.iter().all(JoinHandle::is_finished));
        self.buyers.drain(..).for_each(|buyer| self.runtime.block_on(buyer).unwrap());
        self.closing.store(false, Ordering::Relaxed);
    }

    /// Zero lost records and zero overspend, as `dev` tells it. Every order must have had its answer.
    #[track_caller]
    pub(super) fn settle(mut self, dev: &Dev) {
        self.stop_buying();
        self.assert_recorded(dev);
        let (client, _inside) = (self.client(dev), self.runtime.enter());
        let checks = self.accounts.iter().cloned().map(|account| account.settle(client.clone()));
        self.runtime.block_on(checks.collect::<JoinSet<_>>().join_all());
    }

    /// The audit trail has each sale, and no other.
    #[track_caller]
    pub(super) fn assert_recorded(&self, dev: &Dev) {
        let lines = audit(dev);
        for account in &self.accounts {
            let is_sale = |line: &&serde_json::Value| {
                line["action"] == "MintCapability" && line["wallet"] == account.wallet
            };
            let sales = lines.iter().filter(|line| line["type"] == "call").filter(is_sale);
            let recorded: BTreeSet<_> =
                sales.map(|line| line["record_hash"].as_str().unwrap().to_owned()).collect();
            let sold = account.sales().into_values().map(|sale| sale.record_hash).collect();
            let [lost, unsold] = [&sold - &recorded, &recorded - &sold];
            assert!(lost.is_empty() && unsold.is_empty(), "lost {lost:?}, never sold {unsold:?}");
        }
    }

    async fn account(&self, client: &Client, person: &str) -> Account {
        let id = self.create_wallet(client, person, person).await.unwrap().id;
        let wallet = client.wallet(&id);
        let agent = self.approved(person, wallet.create_agent_key()).await.unwrap();
        let limit = json!({"max_total_amount_minor": {"currency": "usd", "max": BUDGET}});
        let intent = intent(&agent.thumbprint, limit).to_string();
        let mandate = self.approved(person, wallet.issue_mandate(intent.as_bytes(), None)).await;
        let (mandate, orders, sales) = (mandate.unwrap().token, 0.into(), Mutex::default());
        Account { wallet: id, mandate, orders, sales }
    }

    async fn approved<R: WalletRequest>(
        &self,
        person: &str,
        mut call: Call<R>,
    ) -> Result<R::Reply, Error> {
        let challenge = match call.send().await? {
            Outcome::Done(reply) => return Ok(reply),
            Outcome::StepUp(challenge) => challenge,
        };
        let credential = self.approver.approve(&challenge.intent, person, Level::Four).unwrap();
        done(&mut call.happ_evidence(challenge.ticket, credential)).await
    }
}

/// A wallet with one mandate, and all that was released under it.
pub(super) struct Account {
    pub(super) wallet: String,
    mandate: String,
    orders: AtomicU64,
    sales: Mutex<BTreeMap<String, Sale>>,
}

impl Account {
    /// Fails the test if the order has had another token before.
    pub(super) async fn buy(&self, client: &Client, order: &str, cents: u64) -> Result<(), Error> {
        let (wallet, action) = (client.wallet(&self.wallet), checkout(cents).to_string());
        let mut call =
            wallet.mint_capability(&self.mandate, action.as_bytes(), SHOP).request_id(order);
        let token = done(&mut call).await?.token;
        let record_hash = call.receipt().unwrap().facts().record_hash.to_string();
        let sale = Sale { cents, token, record_hash };
        let first = self.sales.lock().unwrap().insert(order.to_owned(), sale.clone());
        assert!(first.is_none_or(|first| first == sale), "{order} has had two results");
        Ok(())
    }

    pub(super) fn spent(&self) -> u64 {
        self.sales().values().map(|sale| sale.cents).sum()
    }

    /// Each order gets its token again, and exactly what was not released is left to spend.
    async fn settle(self: Arc<Self>, client: Client) {
        for (order, sale) in self.sales() {
            self.buy(&client, &order, sale.cents).await.unwrap();
        }
        let left = BUDGET.checked_sub(self.spent()).expect("more was released than the budget");
        if left > 0 {
            self.buy(&client, "the rest", left).await.unwrap();
        }
        assert_eq!(refusal(self.buy(&client, "too much", 1).await).code(), Code::LimitExceeded);
    }

    fn next_order(&self) -> String {
        format!("order-{}", self.orders.fetch_add(1, Ordering::Relaxed))
    }

    fn sales(&self) -> BTreeMap<String, Sale> {
        self.sales.lock().unwrap().clone()
    }
}

#[derive(Clone, PartialEq)]
struct Sale {
    cents: u64,
    token: String,
    record_hash: String,
}

#[track_caller]
pub(super) fn refusal<T: std::fmt::Debug>(result: Result<T, Error>) -> Refusal {
    match result {
        Err(Error::Refused(refusal)) => refusal,
        other => panic!("expected a refusal, got {other:?}"),
    }
}

#[track_caller]
pub(super) fn assert_retryable(result: Result<(), Error>) {
    assert!(matches!(result, Err(Error::Unavailable(_))), "{result:?}");
}

async fn done<R: WalletRequest>(call: &mut Call<R>) -> Result<R::Reply, Error> {
    match call.send().await? {
        Outcome::Done(reply) => Ok(reply),
        Outcome::StepUp(challenge) => panic!("asked for a step-up: {}", challenge.intent),
    }
}
