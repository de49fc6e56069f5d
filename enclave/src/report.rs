//! What the enclave tells its host: public documents and metrics.

use std::sync::Arc;
use std::time::Duration;

use kcs_formats::{Refusal, pwma};
use kcs_proto::link::{Metric, Publication, PublishedTenant, Report, request, response};
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::link::{Link, out_of_turn};
use crate::{Enclave, Fault};

const INTERVAL: Duration = Duration::from_millis(200);
/// A store that takes longer to answer counts as out of reach.
const PATIENCE: Duration = Duration::from_secs(3);

pub(crate) struct Reporter {
    link: Link,
    last: Mutex<Option<Publication>>,
}

impl Reporter {
    pub(crate) fn new(link: Link) -> Self {
        Self { link, last: Mutex::default() }
    }

    /// Reports until the host asks the enclave to drain. A blank one has no `enclave`.
    pub(crate) async fn until_drain(&self, enclave: Option<&Enclave>) -> Result<(), Fault> {
        while !self.report(enclave).await? {
            tokio::time::sleep(INTERVAL).await;
        }
        Ok(())
    }

    /// Returns whether the host asks the enclave to drain.
    pub(crate) async fn report(&self, enclave: Option<&Enclave>) -> Result<bool, Fault> {
        let mut last = self.last.lock().await;
        let publication = match enclave {
            None => Some(Publication::default()),
            Some(enclave) => timeout(PATIENCE, settled(enclave)).await.ok().and_then(Result::ok),
        };
        let cut_off = publication.is_none();
        let publication = publication.filter(|next| last.as_ref() != Some(next));
        let metrics = enclave.map(metrics).unwrap_or_default();
        let report = Report { publication: publication.clone(), metrics, cut_off };
        let response::Kind::Wishes(wishes) = self.link.ask(request::Kind::Report(report)).await?
        else {
            return Err(out_of_turn());
        };
        *last = publication.or(last.take());
        Ok(wishes.drain)
    }
}

/// The host must not publish what a crash could undo.
async fn settled(enclave: &Enclave) -> Result<Publication, Refusal> {
    let regime = enclave.current_regime();
    let publication = publication(enclave)?;
    match Arc::ptr_eq(&regime, &enclave.settled_regime().await?) {
        true => Ok(publication),
        false => Box::pin(settled(enclave)).await,
    }
}

fn publication(enclave: &Enclave) -> Result<Publication, Refusal> {
    let (regime, now) = (enclave.current_regime(), enclave.machine.clock.now());
    let mut tenants = Vec::new();
    for (tenant, keys) in
        regime.policy.tenants().filter_map(|it| Some((it, regime.tenants.get(&it.id)?)))
    {
        let jwks_uri = format!("{}/.well-known/jwks.json", tenant.issuer.trim_end_matches('/'));
        tenants.push(PublishedTenant {
            id: tenant.id.clone(),
            issuer: tenant.issuer.clone(),
            configuration: pwma::discovery(&tenant.issuer, &jwks_uri).to_string(),
            jwks: keys.jwks(&enclave.ledger, now)?,
        });
    }
    let (deployment, policy_hash) =
        (enclave.deployment.to_string(), regime.policy.hash().to_string());
    Ok(Publication { deployment, policy_hash, tenants })
}

fn metrics(enclave: &Enclave) -> Vec<Metric> {
    let regime = enclave.current_regime();
    let gauges = [
        ("kcs_epoch", regime.government.epoch.number),
        ("kcs_frozen", (!regime.government.frozen_by.is_empty()).into()),
        ("kcs_keys_to_rewrap", enclave.ledger.keys_to_rewrap() as u64),
        ("kcs_nodes", enclave.cluster.as_ref().map_or(1, |cluster| cluster.size() as u64)),
        ("kcs_policy_revision", regime.charter.revision),
        ("kcs_root_generation", regime.government.generation.number.into()),
        ("kcs_shards_held", enclave.ledger.shards_here().into()),
    ];
    let gauges =
        gauges.map(|(name, value)| Metric { name: name.to_owned(), value, ..Metric::default() });
    enclave.meter.metrics().into_iter().chain(gauges).collect()
}
