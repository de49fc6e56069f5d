//! The trusted side of KCS.
//!
//! A request comes in through `server`, and takes the one `road`: parse, check against the
//! wallet's `state`, ask the policy, `step_up` if it says so, sign with `keys`, record in the
//! `ledger`, reply. Each of the `operations` supplies only its own steps.

pub mod platform;

mod boot;
mod clock;
mod fault;
mod keys;
mod ledger;
mod link;
mod operations;
mod road;
mod server;
mod state;
mod step_up;

pub use fault::Fault;

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;

use kcs_formats::Digest;
use kcs_policies::Bundle;
use kcs_proto::socket::Address;

use crate::clock::Clock;
use crate::keys::{Cipher, RootKey, TenantKeyring};
use crate::ledger::Ledger;
use crate::link::Link;
use crate::platform::Platform;

/// Starts from what the host has stored, and serves until something goes wrong.
///
/// The enclave dials `host` for its store, and listens at `callers` for relayed connections.
/// After a fault the process must exit: its memory may be ahead of the store.
pub async fn run(
    platform: Arc<dyn Platform>,
    host: &Address,
    callers: &Address,
) -> Result<Infallible, Fault> {
    forbid_core_dumps().map_err(Fault::internal)?;
    let listener = callers.listen()?;
    let (link, driver) = Link::new(host.connect().await?);
    let service = async {
        let (enclave, committer) = boot::start(platform, &link).await?;
        let enclave = Arc::new(enclave);
        let server = server::serve(enclave.clone(), listener).await?;
        boot::publish(&enclave, &link).await?;
        tokio::select! {
            stopped = committer.run() => stopped,
            stopped = enclave.ledger.sweep() => stopped,
            stopped = server => stopped,
        }
    };
    tokio::select! {
        biased;
        stopped = driver => stopped,
        stopped = service => stopped,
    }
}

/// All that a started enclave knows.
struct Enclave {
    platform: Arc<dyn Platform>,
    clock: Arc<Clock>,
    root: RootKey,
    deployment: Digest,
    epoch: u64,
    policy: Bundle,
    /// By tenant.
    keyrings: HashMap<String, TenantKeyring>,
    tickets: Cipher,
    tls: server::Identity,
    ledger: Ledger,
}

fn forbid_core_dumps() -> rustix::io::Result<()> {
    use rustix::process::{self, Resource, Rlimit};

    // This also keeps other processes of the same user from reading our memory.
    #[cfg(target_os = "linux")]
    process::set_dumpable_behavior(process::DumpableBehavior::NotDumpable)?;
    process::setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) })
}
