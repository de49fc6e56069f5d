//! Deciding whether a peer is the service that a config means.

use std::sync::{Mutex, MutexGuard, PoisonError};

use kcs_attestation::Attested;
use kcs_governance::PolicyRef;
use kcs_proto::v1::{self, AttestResponse};
use tonic::transport::Channel;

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
    /// One for each epoch, since an answer may still be on its way when the next begins.
    receipt_keys: Vec<Vec<u8>>,
}

impl Trust {
    pub(crate) fn new(config: &Config) -> Self {
        Self { config: config.clone(), learned: Mutex::default() }
    }

    /// Returns a channel with no client certificate, to the very peer that gave the attestation.
    pub(crate) async fn attest(&self) -> Result<(Channel, Attestation), Error> {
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
        known.iter().try_for_each(|known| known.admit(statement))?;
        succession.iter().try_for_each(|it| it.expect_policy(&statement.policy_hash))?;

        let policy = succession.and_then(|it| it.policy);
        let state = State::new(statement, policy.clone()).after(known);
        if let Some(path) = &self.config.state
            && stored.as_ref() != Some(&state)
        {
            state.clone().save(path)?;
        }
        self.learn(state, &statement.receipt_key);
        Ok((peer.channel, Attestation { attested, response: peer.response, policy }))
    }

    /// An open connection outlives a change of epoch, so an unknown key leads to a new attestation.
    pub(crate) async fn check(&self, receipt: &v1::Receipt) -> Result<Receipt, Error> {
        let under_known_keys = || {
            let keys = self.learned().receipt_keys.clone();
            keys.iter().rev().find_map(|key| Receipt::verify(receipt, key).ok())
        };
        if let Some(receipt) = under_known_keys() {
            return Ok(receipt);
        }
        within(&self.config, self.attest()).await.map_err(|cause| {
            Error::Unavailable(format!(
                "the call was answered, but its receipt needs a key: {cause}"
            ))
        })?;
        under_known_keys().ok_or_else(Receipt::unsigned)
    }

    fn learn(&self, state: State, receipt_key: &[u8]) {
        let mut learned = self.learned();
        learned.state = Some(state.after(learned.state.take()));
        if !learned.receipt_keys.iter().any(|key| key == receipt_key) {
            learned.receipt_keys.push(receipt_key.to_vec());
        }
    }

    fn learned(&self) -> MutexGuard<'_, Learned> {
        self.learned.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
