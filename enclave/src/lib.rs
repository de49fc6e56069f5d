//! The trusted side of KCS.
//!
//! A call comes in through `server`, and takes the one `road`: parse, check against the wallet's
//! `state`, ask the policy, `step_up` if it says so, sign with `keys`, record in the `ledger`,
//! reply. Each of the `operations` supplies only its own steps. The operators' `orders` change the
//! `regime` under which all that happens.

pub mod platform;

mod boot;
mod clock;
mod context;
mod fault;
mod keys;
mod ledger;
mod link;
mod meter;
mod operations;
mod orders;
mod regime;
mod report;
mod road;
mod server;
mod state;
mod step_up;

pub use fault::Fault;

use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard};

use kcs_formats::Digest;
use kcs_proto::socket::{Address, Listener};

use crate::boot::Machine;
use crate::ledger::Ledger;
use crate::link::Link;
use crate::meter::Meter;
use crate::platform::Platform;
use crate::regime::Regime;
use crate::server::Ending;

/// Starts from what the host has stored, and serves until the host asks it to drain.
///
/// The enclave dials `host` for its store, and listens at `callers` for relayed connections.
/// After a fault the process must exit: its memory may be ahead of the store.
pub async fn run(
    platform: Arc<dyn Platform>,
    host: &Address,
    callers: &Address,
) -> Result<(), Fault> {
    forbid_core_dumps().map_err(Fault::internal)?;
    let listener = callers.listen()?;
    let (link, driver) = Link::new(host.connect().await?);
    tokio::select! {
        biased;
        Err(fault) = driver => Err(fault),
        ended = live(Arc::new(Machine::new(platform, link)), &listener) => ended,
    }
}

async fn live(machine: Arc<Machine>, listener: &Listener) -> Result<(), Fault> {
    let roots = loop {
        match machine.stored_roots().await? {
            Some(roots) => break roots,
            None if server::serve_blank(&machine, listener).await? == Ending::Drained => {
                return Ok(());
            }
            // A genesis or a restore has filled the store, and this is now a start like any other.
            None => {}
        }
    };
    let (enclave, committer) = boot::resume(machine, roots).await?;
    let enclave = Arc::new(enclave);
    let roots = || enclave.regime().keychain.roots.clone();
    tokio::select! {
        Err(fault) = committer.run() => Err(fault),
        Err(fault) = enclave.ledger.sweep() => Err(fault),
        Err(fault) = enclave.ledger.keep_snapshots(roots) => Err(fault),
        ended = server::serve(&enclave, listener) => ended,
    }
}

/// All that an enclave with a deployment knows.
struct Enclave {
    machine: Arc<Machine>,
    deployment: Digest,
    ledger: Ledger,
    /// A call holds this from its first check to its record, so an order falls between calls.
    regime: RwLock<Arc<Regime>>,
    /// The root key as sealed for each image, this one first. Orders take turns on this lock.
    sealed: tokio::sync::Mutex<Vec<Vec<u8>>>,
    meter: Meter,
}

impl Enclave {
    fn regime(&self) -> RwLockReadGuard<'_, Arc<Regime>> {
        self.regime.read().unwrap_or_else(PoisonError::into_inner)
    }

    /// For work that waits, or that a later order need not stop.
    fn current_regime(&self) -> Arc<Regime> {
        self.regime().clone()
    }
}

fn forbid_core_dumps() -> rustix::io::Result<()> {
    use rustix::process::{self, Resource, Rlimit};

    // This also keeps other processes of the same user from reading our memory.
    #[cfg(target_os = "linux")]
    process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable)?;
    process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })
}
