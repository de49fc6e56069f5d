//! The real ledger under crashes, forks and rollbacks.

mod memory;

use std::sync::Arc;

use kcs_formats::{Currency, Digest, Money, UnixTime};
use kcs_governance::{Action, Order};
use kcs_proto::ledger::{
    CapabilityMinted, Change, Decree, MandateIssued, Operation, WalletCreated, change,
};

use self::memory::Memory;
use super::{Amendment, Committer, Committing, Ledger, Start};
use crate::Fault;
use crate::clock::Clock;
use crate::keys::RootKeys;
use crate::state::{WalletId, stored_amount};

const TENANT: &str = "tenant";
/// One in each shard.
const WALLETS: [WalletId; 2] = [WalletId(Digest([0; 32])), WalletId(Digest([1; 32]))];
const MANDATE: Digest = Digest([7; 32]);
const MAX_USES: u64 = 12;
const NOW: u64 = 1_800_000_000;

#[tokio::test]
async fn no_crash_or_fork_releases_what_is_not_counted() {
    let (mut exhausted, mut superseded) = (0, 0);
    for seed in 0..500 {
        let (mut random, world) = (fastrand::Rng::with_seed(seed), World::found().await);
        let (mut enclaves, mut released) = (Vec::<Enclave>::new(), [0; 2]);
        for _ in 0..40 {
            world.memory.contents().steps_left = (random.u8(..4) == 0).then(|| random.u32(..8));
            if enclaves.is_empty() || random.u8(..5) == 0 {
                match world.start(NOW - random.u64(..1000)).await {
                    Ok(enclave) => enclaves.push(enclave),
                    Err(fault) => assert!(matches!(fault, Fault::Host(_)), "seed {seed}: {fault}"),
                }
                continue;
            }
            let mut enclave = enclaves.swap_remove(random.usize(..enclaves.len()));
            let wallets = [(); 3].map(|()| random.usize(..2));
            let spends = wallets.map(|wallet| enclave.spend(WALLETS[wallet]));
            let committed = async {
                enclave
                    .ledger
                    .take_due_snapshots(|| world.roots.clone(), random.u64(1..40))
                    .await?;
                enclave.committer.commit().await
            };
            match committed.await {
                Ok(()) => enclaves.push(enclave),
                Err(fault) => {
                    superseded += u32::from(matches!(fault, Fault::Superseded));
                    drop(enclave);
                }
            }
            for (wallet, spend) in wallets.into_iter().zip(spends) {
                if let Some(spend) = spend {
                    released[wallet] += u64::from(spend.recorded().await.is_ok());
                }
            }
        }
        world.memory.contents().steps_left = None;
        let last = world.start(NOW).await.unwrap();
        for (wallet, released) in WALLETS.into_iter().zip(released) {
            assert!((released..=MAX_USES).contains(&last.uses(wallet)), "seed {seed}");
            exhausted += u32::from(last.uses(wallet) == MAX_USES);
        }
    }
    assert!(exhausted > 0 && superseded > 0, "the runs met no limit or no fork");
}

#[tokio::test]
async fn an_entry_that_was_stored_but_not_anchored_is_counted_and_was_not_released() {
    let world = World::found().await;
    let mut enclave = world.start(NOW).await.unwrap();
    let spend = enclave.spend(WALLETS[0]).unwrap();
    world.memory.contents().steps_left = Some(1);
    assert!(enclave.committer.commit().await.is_err());
    drop(enclave);
    assert!(spend.recorded().await.is_err());
    assert_eq!(world.start(NOW).await.unwrap().uses(WALLETS[0]), 1);
}

#[tokio::test]
async fn a_store_or_an_anchor_that_went_back_alone_stops_the_start() {
    let world = World::found().await;
    let mut enclave = world.start(NOW).await.unwrap();
    let earlier = world.memory.contents().clone();
    for _ in 0..2 {
        let _spend = enclave.spend(WALLETS[0]).unwrap();
        enclave.committer.commit().await.unwrap();
    }
    let [old_store, old_anchor] =
        [(); 2].map(|()| World { memory: world.memory.copy(), ..world.clone() });
    old_store.memory.contents().entries = earlier.entries;
    old_anchor.memory.contents().anchors = earlier.anchors;
    assert_eq!(old_store.problem().await, "ends before its anchor");
    assert_eq!(old_anchor.problem().await, "is ahead of its anchor, which was rolled back");
}

#[tokio::test]
async fn a_start_needs_either_the_snapshot_or_the_entries_before_it() {
    let world = World::found().await;
    let mut enclave = world.start(NOW).await.unwrap();
    for _ in 0..3 {
        enclave.ledger.take_due_snapshots(|| world.roots.clone(), 1).await.unwrap();
        let _spend = enclave.spend(WALLETS[0]).unwrap();
        enclave.committer.commit().await.unwrap();
    }
    let damaged = |entries: bool, chunks: bool| {
        let memory = world.memory.copy();
        memory.contents().entries.retain(|key, _| !entries || key.0 == 0 || key.1 > 2);
        memory.contents().chunks.values_mut().filter(|_| chunks).for_each(|chunk| chunk[40] ^= 1);
        World { memory, ..world.clone() }
    };
    assert_eq!(damaged(true, false).start(NOW).await.unwrap().uses(WALLETS[0]), 3);
    assert_eq!(damaged(false, true).start(NOW).await.unwrap().uses(WALLETS[0]), 3);
    assert_eq!(damaged(true, true).problem().await, "has a broken chain");
}

#[tokio::test]
async fn a_log_of_another_lineage_stops_the_start() {
    let world = World::found().await;
    let other = World::found_under(world.roots.clone()).await.memory.contents().clone();
    {
        let mut contents = world.memory.contents();
        contents.entries.retain(|key, _| key.0 != 1);
        contents.entries.extend(other.entries.into_iter().filter(|(key, _)| key.0 == 1));
        contents.anchors.insert(1, other.anchors[&1].clone());
    }
    assert_eq!(world.problem().await, "is of another lineage");
}

#[tokio::test]
async fn anchors_under_a_retired_root_key_stop_the_start() {
    let world = World::found().await;
    let rotated = World { roots: Arc::new(world.roots.next_for_tests()), ..world };
    assert_eq!(rotated.problem().await, "has a damaged anchor");
}

#[tokio::test]
async fn time_starts_no_earlier_than_the_last_commit() {
    let world = World::found().await;
    world.start(NOW + 500).await.unwrap();
    assert_eq!(world.start(NOW).await.unwrap().ledger.clock.now(), UnixTime(NOW + 500));
}

#[derive(Clone)]
struct World {
    memory: Memory,
    roots: Arc<RootKeys>,
}

impl World {
    async fn found() -> Self {
        Self::found_under(Arc::new(RootKeys::for_tests())).await
    }

    /// Two wallets, each with one mandate.
    async fn found_under(roots: Arc<RootKeys>) -> Self {
        let world = Self { memory: Memory::default(), roots };
        let (ledger, committer) = world.starting(NOW).empty(2).unwrap();
        let order = Order::new(Order::new_id().unwrap(), "", 0, NOW, 0, Action::Freeze {});
        let decree = Decree {
            order: order.unsigned().ok(),
            policy_hash: vec![0; 32],
            shards: 2,
            ..Decree::default()
        };
        let _founded = ledger
            .amend(Amendment { decree, secrets: Vec::new(), roots: Vec::new(), keys: None })
            .unwrap();

        let mut enclave = Enclave { ledger, committer };
        for wallet in WALLETS {
            let created = WalletCreated { user_id: String::new(), owner: vec![0; 32] };
            let issued = MandateIssued {
                token_hash: MANDATE.0.to_vec(),
                holder: vec![0; 32],
                expires_at: 2 * NOW,
                max_uses: Some(MAX_USES),
                ..MandateIssued::default()
            };
            let _created = enclave.record(wallet, change::Kind::WalletCreated(created));
            let _issued = enclave.record(wallet, change::Kind::MandateIssued(issued));
        }
        enclave.committer.commit().await.unwrap();
        world
    }

    async fn start(&self, time: u64) -> Result<Enclave, Fault> {
        let (ledger, mut committer) = self.starting(time).resume().await?;
        ledger.take_over(Vec::new())?;
        committer.commit().await?;
        Ok(Enclave { ledger, committer })
    }

    async fn problem(&self) -> &'static str {
        match self.start(NOW).await.map(drop) {
            Err(Fault::Altered { problem, .. }) => problem,
            other => panic!("{other:?}"),
        }
    }

    fn starting(&self, time: u64) -> Start {
        let clock = Arc::new(Clock::new(move || UnixTime(time)));
        Start { roots: self.roots.clone(), backend: self.memory.backend(), clock }
    }
}

struct Enclave {
    ledger: Ledger,
    committer: Committer,
}

impl Enclave {
    /// Spends a cent, if this enclave believes that the mandate has a use left.
    fn spend(&self, wallet: WalletId) -> Option<Committing<()>> {
        let transaction = self.ledger.begin(TENANT, wallet).unwrap();
        let lineage = transaction.wallet().unwrap().spending.lineage(MANDATE).unwrap();
        lineage[0].has_room_for(cent(), transaction.now()).ok()?;
        drop(transaction);
        let (mandate, amount) = (MANDATE.0.to_vec(), Some(stored_amount(cent())));
        let minted = CapabilityMinted { mandate, amount, ..CapabilityMinted::default() };
        Some(self.record(wallet, change::Kind::CapabilityMinted(minted)))
    }

    fn uses(&self, wallet: WalletId) -> u64 {
        let transaction = self.ledger.begin(TENANT, wallet).unwrap();
        let spent =
            transaction.wallet().unwrap().spending.recent(cent().currency, transaction.now());
        spent.unwrap().day.try_into().unwrap()
    }

    fn record(&self, wallet: WalletId, kind: change::Kind) -> Committing<()> {
        let operation = Operation {
            wallet: wallet.as_bytes().to_vec(),
            tenant: TENANT.to_owned(),
            change: Some(Change { kind: Some(kind) }),
            ..Operation::default()
        };
        self.ledger.begin(TENANT, wallet).unwrap().commit(operation, Vec::new(), None, ()).unwrap()
    }
}

fn cent() -> Money {
    Money { currency: Currency::from_upper("USD").unwrap(), minor: 1 }
}
