//! Races, SIGKILL and restarts.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::process::Command;

use kcs_client::{Code, Outcome};
use rustix::process::{Signal, kill_process};
use tokio::sync::mpsc;
use tokio::task::JoinSet;

use super::harness::*;
use crate::support::dev::Dev;

const ORDERS: u64 = 160;
const BUYERS: usize = 8;

#[tokio::test]
async fn of_64_racers_for_10_uses_exactly_10_win() {
    let service = Service::start().await;
    let mandate = service.mandate(uses(10)).await;
    let mut calls = Vec::new();
    for _ in 0..64 {
        calls.push(buy(&service.dev.connect().await.1, &mandate, 1));
    }
    let racers: JoinSet<_> =
        calls.into_iter().map(|mut call| async move { call.send().await }).collect();
    let mut tokens = Vec::new();
    for outcome in racers.join_all().await {
        match outcome {
            Ok(Outcome::Done(capability)) => tokens.push(capability.token),
            lost => drop(refusal(lost, Code::LimitExceeded, "max_uses")),
        }
    }
    assert_eq!((tokens.len(), BTreeSet::from_iter(&tokens).len()), (10, 10));
}

#[tokio::test]
async fn killing_the_enclave_under_load_forgets_nothing_and_callers_ride_it_out() {
    let service = Service::start().await;
    let mut load = Load::start(&service).await;
    load.receive(40).await;
    let first = service.dev.enclave_pid();
    kill_process(first, Signal::KILL).unwrap();
    load.receive(ORDERS).await;
    load.assert_counted_once(&service).await;
    assert_ne!(service.dev.enclave_pid(), first);
}

#[tokio::test]
async fn killing_the_host_under_load_forgets_nothing() {
    let mut service = Service::start().await;
    let mut load = Load::start(&service).await;
    load.receive(40).await;
    kill_process(service.dev.host_pid(), Signal::KILL).unwrap();
    load.buyers.shutdown().await;
    load.receive(ORDERS).await;
    service.restart(&[]).await;
    load.assert_counted_once(&service).await;
}

#[test]
fn a_copy_of_the_folder_has_every_key_and_counter() {
    let mut original = Dev::start(&[]);
    original.issue_mandate("mandate", uses(2));
    original.buy("mandate", 1).exits(0);
    original.kcs("vault create").exits(0);
    let view = |dev: &Dev| {
        let listed = ["jwks", "wallet list", "agent list"].map(|line| dev.kcs(line).exits(0));
        (listed, dev.kcs("vault unlock --approve").get("key"))
    };
    let before = view(&original);
    original.kill();

    let mut copy = Dev::stopped();
    let copied =
        Command::new("cp").arg("-R").arg(original.path("state")).arg(copy.path("")).status();
    assert!(copied.unwrap().success());
    fs::copy(original.path("mandate"), copy.path("mandate")).unwrap();
    drop(original);
    copy.restart(&[]).unwrap();
    assert_eq!(view(&copy), before);
    copy.buy("mandate", 1).exits(0);
    copy.buy("mandate", 1).refused("LIMIT_EXCEEDED", "max_uses");
}

#[test]
fn a_second_service_on_one_folder_is_turned_away() {
    let dev = Dev::start(&[]);
    let error = dev.kcs("dev --dir state").exits(1);
    assert!(error["error"]["message"].as_str().unwrap().contains("another"), "{error}");
    dev.kcs("agent create").exits(0);
}

/// Buyers that use up a mandate between them, each order under its own request id.
struct Load {
    mandate: String,
    buyers: JoinSet<()>,
    receipts: mpsc::UnboundedReceiver<(u64, String)>,
    released: BTreeMap<u64, String>,
}

impl Load {
    async fn start(service: &Service) -> Self {
        let mandate = service.mandate(uses(ORDERS)).await;
        let (sender, receipts) = mpsc::unbounded_channel();
        let buyer = |first| {
            let (wallet, mandate, sender) =
                (service.wallet.clone(), mandate.clone(), sender.clone());
            async move {
                for order in (first..ORDERS).step_by(BUYERS) {
                    let call = buy(&wallet, &mandate, 1).request_id(order.to_string());
                    sender.send((order, done(call).await.token)).unwrap();
                }
            }
        };
        let buyers = (0..).take(BUYERS).map(buyer).collect();
        Self { mandate, buyers, receipts, released: BTreeMap::new() }
    }

    /// Waits until `count` capabilities are out, or the buyers have stopped.
    async fn receive(&mut self, count: u64) {
        while (self.released.len() as u64) < count
            && let Some((order, token)) = self.receipts.recv().await
        {
            self.released.insert(order, token);
        }
    }

    /// A forgotten order would get a new token, and one counted twice would leave another short.
    async fn assert_counted_once(mut self, service: &Service) {
        assert!(self.released.len() >= 40);
        while let Some(buyer) = self.buyers.join_next().await {
            buyer.unwrap();
        }
        for order in 0..ORDERS {
            let token =
                done(service.buy(&self.mandate, 1).request_id(order.to_string())).await.token;
            assert_eq!(self.released.get(&order).unwrap_or(&token), &token, "order {order}");
        }
        refused(service.buy(&self.mandate, 1), Code::LimitExceeded, "max_uses").await;
    }
}
