//! From a bare process to an [`Enclave`]: a genesis on the first start, a replay on every other.

use std::collections::HashMap;
use std::sync::Arc;

use kcs_formats::pwma;
use kcs_policies::{Bundle, Files};
use kcs_proto::ledger::{Genesis, PolicyFile, record};
use kcs_proto::link::{Boot, Publication, PublishedTenant, ReadBoot, boot, request, response};

use crate::clock::Clock;
use crate::keys::{RootKey, TenantKeyring};
use crate::ledger::{self, Committer, Start};
use crate::link::{Link, out_of_turn};
use crate::platform::Platform;
use crate::state::Control;
use crate::{Enclave, Fault, server};

/// Fixed for the life of a deployment, so it is far more than one enclave needs.
const SHARDS: u32 = 64;

pub(crate) async fn start(
    platform: Arc<dyn Platform>,
    link: &Link,
) -> Result<(Enclave, Committer), Fault> {
    let source = platform.clone();
    let clock = Arc::new(Clock::new(move || source.now()));
    let backend = ledger::embedded(link.clone());

    let response::Kind::Boot(Boot { state }) =
        link.ask(request::Kind::ReadBoot(ReadBoot {})).await?
    else {
        return Err(out_of_turn());
    };
    let (root, (ledger, committer)) = match state.ok_or(Fault::EmptyStore)? {
        boot::State::SealedRoot(sealed) => {
            let root = RootKey::unseal(&*platform, &sealed).await?;
            let started = Start { root: &root, backend, clock: clock.clone() }.resume().await?;
            (root, started)
        }
        // A host can always ask for this. It gets new keys and a deployment id that nobody pins.
        boot::State::Genesis(policy) => {
            let policy = Bundle::parse(policy.files)?;
            let (root, sealed) = RootKey::generate(&*platform).await?;
            let start = Start { root: &root, backend, clock: clock.clone() };
            let started = start.found(sealed, genesis_records(&root, &policy)?).await?;
            (root, started)
        }
    };

    let stored = |control: &Control| (control.genesis.clone(), control.tenant_keys.clone());
    let stored = ledger.read_control(stored).map_err(Fault::internal)?.recorded().await;
    let (genesis, tenant_keys) = stored.map_err(Fault::internal)?.release();
    let tls = server::Identity::for_this_boot(&root, &genesis)?;
    let files: Files = genesis.policy.into_iter().map(|file| (file.path, file.text)).collect();
    let policy = Bundle::parse(files)?;
    let mut keyrings = HashMap::new();
    for keys in tenant_keys {
        keyrings.insert(keys.tenant.clone(), TenantKeyring::open(&root, keys)?);
    }

    let enclave = Enclave {
        deployment: root.deployment_id(policy.hash())?,
        epoch: genesis.epoch,
        tickets: root.cipher("step-up tickets")?,
        platform,
        clock,
        root,
        policy,
        keyrings,
        tls,
        ledger,
    };
    Ok((enclave, committer))
}

/// Gives the host the public documents, and so tells it that the enclave is ready.
pub(crate) async fn publish(enclave: &Enclave, link: &Link) -> Result<(), Fault> {
    let tenants = enclave.policy.tenants().filter_map(|tenant| {
        let jwks_uri = format!("{}/.well-known/jwks.json", tenant.issuer.trim_end_matches('/'));
        Some(PublishedTenant {
            id: tenant.id.clone(),
            issuer: tenant.issuer.clone(),
            configuration: pwma::discovery(&tenant.issuer, &jwks_uri).to_string(),
            jwks: enclave.keyrings.get(&tenant.id)?.jwks(),
        })
    });
    let publication = Publication {
        deployment: enclave.deployment.to_string(),
        policy_hash: enclave.policy.hash().to_string(),
        tenants: tenants.collect(),
    };
    link.ask(request::Kind::Publish(publication)).await.map(drop)
}

fn genesis_records(root: &RootKey, policy: &Bundle) -> Result<Vec<record::Body>, Fault> {
    let (service_ca, service_ca_key) = server::Identity::new_ca(root)?;
    let files = policy.files().clone().into_iter();
    let mut records = vec![record::Body::Genesis(Genesis {
        policy: files.map(|(path, text)| PolicyFile { path, text }).collect(),
        shards: SHARDS,
        epoch: 1,
        service_ca,
        service_ca_key: Some(service_ca_key),
    })];
    for tenant in policy.tenants() {
        records.push(record::Body::TenantKeys(TenantKeyring::generate(root, &tenant.id)?));
    }
    Ok(records)
}
