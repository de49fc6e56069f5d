//! Bringing a deployment back from a backup and a quorum's shares.

use std::sync::Arc;

use kcs_formats::Refusal;
use kcs_governance::backup::{Reader, Summary};
use kcs_governance::{Action, Order, rejected};
use kcs_policies::{Bundle, Files};
use kcs_proto::ledger::backup_part::Kind;
use kcs_proto::ledger::{BackupEntry, BackupSecret};
use kcs_proto::link::{Entry, Secret};
use kcs_proto::v1::{SignedOrder, SubmitResponse};
use tokio_stream::StreamExt;

use super::draft::Draft;
use super::{Blank, Chunks, bundle};
use crate::Fault;
use crate::keys::{Keychain, LatestRoot, RootKeys};
use crate::ledger::Blobs;

pub(super) async fn restore(
    blank: &Blank,
    order: &Order,
    signed: SignedOrder,
    files: Files,
    chunks: impl Chunks,
) -> Result<SubmitResponse, Refusal> {
    let Action::Restore { backup, policy: wanted, .. } = &order.action else {
        return Err(rejected("action", "that order is for a running deployment"));
    };
    let latest = LatestRoot::recover(&backup.dealing, &signed, &blank.inbox)?;
    let Summary { reference, manifest } = import(blank, chunks).await?;
    if reference != *backup {
        return Err(rejected("backup", "the file is not the backup that the operators signed for"));
    }
    let damaged = |fault: Fault| match fault {
        Fault::Link(_) | Fault::Host(_) => fault.into(),
        _ => rejected("backup", format!("the backup does not open: {fault}")),
    };
    let roots =
        RootKeys::open(&latest, &manifest.earlier_roots).map_err(|cause| damaged(cause.into()))?;
    let (roots, machine) = (Arc::new(roots), &blank.machine);
    let (ledger, committer) =
        machine.start(roots.clone()).restore(&manifest.anchors).await.map_err(damaged)?;

    // The manifest is for operators to read. From here on, only the ledger itself is believed.
    let before = ledger.government()?;
    order.expect_deployment(&roots.deployment_id(before.genesis_policy)?.to_string())?;
    let policy = Arc::new(Bundle::parse(before.policy.clone()).map_err(Fault::from)?);
    let current = policy.reference().ok_or(Fault::Unreadable("a policy"))?;
    current.charter.authorize(&signed)?;
    let next = if current == *wanted {
        None
    } else {
        Some(bundle(files, &current.charter.succeeded_by(&signed, &order.deployment)?)?)
    };
    if order.epoch <= before.epoch.number {
        let message =
            format!("the new epoch must be above the backup's, which is {}", before.epoch.number);
        return Err(rejected("epoch", message));
    }

    let keychain = Keychain::new(roots, ledger.secrets.clone(), machine.platform.clone());
    let mut draft = Draft::founding(machine, before, policy, keychain, signed);
    draft.restore(next, order.epoch).await?;
    ledger.mark_restored()?;
    blank.found(draft, &ledger, committer).await
}

/// Copies the backup's ciphertext to the store, where it means nothing until it has anchors.
async fn import(blank: &Blank, mut chunks: impl Chunks) -> Result<Summary, Refusal> {
    let (store, mut reader) = (&blank.machine.backend.store, Reader::default());
    store.import(Blobs::default(), true).await?;
    while let Some(chunk) = chunks.next().await {
        let mut blobs = Blobs::default();
        for part in reader.feed(&chunk?)? {
            match part {
                Kind::Entry(BackupEntry { log, sequence, hash, ciphertext }) => {
                    blobs.entries.push(Entry { log, sequence, hash, ciphertext });
                }
                Kind::Secret(BackupSecret { address, wrapped }) => {
                    blobs.secrets.push(Secret { address, wrapped })
                }
                Kind::Manifest(_) => {}
            }
        }
        store.import(blobs, false).await?;
    }
    reader.finish()
}
