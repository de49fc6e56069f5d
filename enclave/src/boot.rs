//! From a bare process and a store to an [`Enclave`].

use std::sync::{Arc, RwLock};

use kcs_attestation::{Statement, binding};
use kcs_formats::{Code, Refusal};
use kcs_policies::Bundle;
use kcs_proto::ledger::Roots;
use kcs_proto::link::{ReadBoot, request, response};
use kcs_proto::v1::AttestResponse;
use prost::Message;
use tokio::sync::Semaphore;

use crate::clock::Clock;
use crate::keys::{KeyError, Keychain, LatestRoot, RootKeys};
use crate::ledger::{self, Backend, Committer, Start};
use crate::link::{Link, out_of_turn};
use crate::meter::Meter;
use crate::platform::Platform;
use crate::regime::Regime;
use crate::report::Reporter;
use crate::{Enclave, Fault};

const ROOTS_VERSION: u8 = 1;
/// Anyone may ask for evidence, and a device that makes it is slow.
const MAX_WAITING_ATTESTATIONS: usize = 256;

/// What an enclave has before it has a deployment.
pub(crate) struct Machine {
    pub(crate) platform: Arc<dyn Platform>,
    pub(crate) clock: Arc<Clock>,
    pub(crate) backend: Backend,
    pub(crate) reporter: Reporter,
    link: Link,
    attestations: Semaphore,
}

impl Machine {
    pub(crate) fn new(platform: Arc<dyn Platform>, link: Link) -> Self {
        Self {
            clock: Arc::new(clock_of(&platform)),
            backend: ledger::embedded(link.clone()),
            reporter: Reporter::new(link.clone()),
            attestations: Semaphore::new(MAX_WAITING_ATTESTATIONS),
            platform,
            link,
        }
    }

    /// Nothing, if the store is empty and the operator has said that it should be.
    pub(crate) async fn stored_roots(&self) -> Result<Option<Roots>, Fault> {
        let response::Kind::Boot(boot) =
            self.link.ask(request::Kind::ReadBoot(ReadBoot {})).await?
        else {
            return Err(out_of_turn());
        };
        match boot.roots.split_first() {
            Some((&ROOTS_VERSION, roots)) => {
                Roots::decode(roots).map(Some).map_err(|_| Fault::KeyAltered)
            }
            Some(_) => Err(Fault::Unreadable("a sealed root key")),
            None if boot.first_start => Ok(None),
            None => Err(Fault::EmptyStore),
        }
    }

    pub(crate) fn new_clock(&self) -> Clock {
        clock_of(&self.platform)
    }

    pub(crate) fn start(&self, roots: Arc<RootKeys>) -> Start {
        Start { roots, backend: self.backend.clone(), clock: self.clock.clone() }
    }

    /// A flood of these cannot starve the attestations that orders and exports need.
    pub(crate) async fn attest_for_anyone(
        &self,
        statement: &Statement,
    ) -> Result<AttestResponse, Refusal> {
        let busy =
            |_| Refusal::new(Code::Unavailable, "platform", "too many attestations are waiting");
        let _turn = self.attestations.try_acquire().map_err(busy)?;
        self.attest(statement).await
    }

    pub(crate) async fn attest(&self, statement: &Statement) -> Result<AttestResponse, Refusal> {
        let statement = statement.to_bytes();
        let evidence = self.platform.attest(&binding(&statement)).await.map_err(Fault::from)?;
        Ok(AttestResponse {
            statement,
            evidence: evidence.document,
            certificates: evidence.certificates,
            ..AttestResponse::default()
        })
    }
}

pub(crate) async fn resume(
    machine: Arc<Machine>,
    stored: Roots,
) -> Result<(Enclave, Committer), Fault> {
    let platform = &machine.platform;
    let (roots, mut sealed) = unseal(&**platform, stored).await?;
    let (ledger, mut committer) = machine.start(roots.clone()).resume().await?;

    let government = ledger.government()?;
    let deployment = roots.deployment_id(government.genesis_policy)?;
    let policy = Arc::new(Bundle::parse(government.policy.clone())?);
    let keychain = Keychain::new(roots.clone(), ledger.secrets.clone(), platform.clone());
    let regime = Regime::new(government, policy, keychain, &machine.clock, None)?;

    let approved = &regime.charter.attestation.measurements;
    sealed.insert(0, roots.latest().seal(&**platform, approved).await?);
    ledger.take_over(stored_roots(&roots, &sealed)?)?;
    committer.commit().await?;

    let (regime, meter) = (RwLock::new(Arc::new(regime)), Meter::default());
    Ok((Enclave { machine, deployment, ledger, regime, sealed: sealed.into(), meter }, committer))
}

fn clock_of(platform: &Arc<dyn Platform>) -> Clock {
    let platform = platform.clone();
    Clock::new(move || platform.now())
}

pub(crate) fn stored_roots(roots: &RootKeys, sealed: &[Vec<u8>]) -> Result<Vec<u8>, KeyError> {
    let roots = Roots { sealed: sealed.to_vec(), earlier: roots.sealed_earlier()? };
    Ok([vec![ROOTS_VERSION], roots.encode_to_vec()].concat())
}

/// Returns the keys, and the sealed copies that are for other images.
async fn unseal(
    platform: &dyn Platform,
    mut stored: Roots,
) -> Result<(Arc<RootKeys>, Vec<Vec<u8>>), Fault> {
    let mut first_fault = None;
    for (index, sealed) in stored.sealed.iter().enumerate() {
        let latest = LatestRoot::unseal(platform, sealed).await.map_err(KeyError::from);
        match latest.and_then(|latest| RootKeys::open(&latest, &stored.earlier)) {
            Ok(roots) => {
                stored.sealed.remove(index);
                return Ok((Arc::new(roots), stored.sealed));
            }
            Err(cause) => _ = first_fault.get_or_insert(cause),
        }
    }
    Err(first_fault.unwrap_or(KeyError::Altered).into())
}
