//! Deciding whether a peer is the service that a config means.

mod watermark;

use std::collections::BTreeMap;
use std::num::NonZero;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use kcs_attestation::{Attested, Statement};
use kcs_governance::PolicyRef;
use kcs_proto::v1::{self, AttestResponse};
use tonic::transport::Channel;

use self::watermark::Watermarks;
use crate::channel::{Unproven, within};
use crate::follow::Succession;
use crate::{Config, Error, Receipt, State, random};

/// Has the service prove what it runs, and checks that against `config`. It sends only a nonce.
pub async fn attest(config: &Config) -> Result<Attestation, Error> {
    Ok(within(config, Trust::new(config).attest()).await?.1)
}

/// A proof that passed.
#[non_exhaustive]
pub struct Attestation {
    /// What it proved.
    pub attested: Attested,
    /// The proof as it came, to keep on record.
    pub response: AttestResponse,
    /// The policy in force, unless the config follows no operators or the enclave is blank.
    pub policy: Option<PolicyRef>,
}

/// A config, and what its service has proved so far.
pub(crate) struct Trust {
    pub(crate) config: Config,
    learned: Mutex<Learned>,
}

#[derive(Default)]
struct Learned {
    state: Option<State>,
    /// By epoch, since an answer may still be on its way when the next begins.
    receipt_keys: BTreeMap<u64, Vec<u8>>,
    watermarks: Option<Arc<Watermarks>>,
}

impl Trust {
    pub(crate) fn new(config: &Config) -> Self {
        Self { config: config.clone(), learned: Mutex::default() }
    }

    /// Returns a channel with no client certificate, to the very peer that gave the attestation.
    pub(crate) async fn attest(&self) -> Result<(Channel, Attestation), Error> {
        // An epoch that begins just after the handshake brings a new TLS key, so look once more.
        match self.attest_once().await {
            Err(Error::Attestation { rule: "tls_key", .. }) => self.attest_once().await,
            outcome => outcome,
        }
    }

    pub(crate) async fn attest_once(&self) -> Result<(Channel, Attestation), Error> {
        // Read before asking: what another command learns meanwhile does not make the answer old.
        let stored = self.config.remembered()?;
        let known = match self.learned().state.clone() {
            Some(state) => Some(state.after(stored.clone())),
            None => stored.clone(),
        };
        let mut succession = Succession::resume(&self.config, known.as_ref())?;
        let revision = succession.as_ref().map(Succession::known_revision);
        let peer = Unproven::ask(&self.config.endpoint, &random::<32>()?, revision).await?;

        let attested = match &mut succession {
            Some(succession) => {
                succession.advance(&peer.response.policy_updates)?;
                peer.verify(&succession.expectations()?)?
            }
            None => peer.verify(&self.config.attestation)?,
        };
        let statement = attested.statement();
        known.iter().try_for_each(|known| known.admit(statement, &peer.response.successions))?;
        succession.iter().try_for_each(|it| it.expect_policy(&statement.policy_hash))?;

        let policy = succession.and_then(|it| it.policy);
        let state = State::new(statement, policy.clone()).after(known);
        if let Some(path) = &self.config.state
            && stored.as_ref() != Some(&state)
        {
            state.clone().save(path)?;
        }
        self.learn(state, statement, peer.response.shards);
        Ok((peer.channel, Attestation { attested, response: peer.response, policy }))
    }

    /// A retry may get the receipt of an epoch that this client never saw, and whose key is retired.
    /// The attested channel vouches for that one.
    pub(crate) async fn check(&self, message: &v1::Receipt) -> Result<Receipt, Error> {
        let unchecked = Receipt::read(message).map_err(|_| Receipt::unsigned())?;
        let epoch = unchecked.facts().epoch;
        // An open connection outlives a change of epoch.
        if epoch > self.latest_epoch() {
            within(&self.config, self.attest()).await.map_err(|cause| {
                Error::Unavailable(format!("the call was answered in a new epoch, but {cause}"))
            })?;
        }
        let key = self.learned().receipt_keys.get(&epoch).cloned();
        match key {
            Some(key) => Receipt::verify(message, &key).map_err(|_| Receipt::unsigned()),
            None if epoch < self.latest_epoch() => Ok(unchecked),
            None => Err(Receipt::unsigned()),
        }
    }

    /// Those of the latest epoch, unless the service is of a release that checks none.
    pub(crate) fn watermarks(&self) -> Option<Arc<Watermarks>> {
        self.learned().watermarks.clone()
    }

    fn learn(&self, state: State, statement: &Statement, shards: u32) {
        let mut learned = self.learned();
        learned.state = Some(state.after(learned.state.take()));
        learned.receipt_keys.insert(statement.epoch, statement.receipt_key.clone());
        if learned.watermarks.as_ref().is_none_or(|it| it.epoch < statement.epoch) {
            let state = self.config.state.as_deref();
            let marks = NonZero::new(shards).map(|it| Watermarks::new(statement, it, state));
            learned.watermarks = marks.map(Arc::new);
        }
    }

    fn latest_epoch(&self) -> u64 {
        self.learned().receipt_keys.last_key_value().map_or(0, |(&epoch, _)| epoch)
    }

    fn learned(&self) -> MutexGuard<'_, Learned> {
        self.learned.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
