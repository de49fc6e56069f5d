//! What the operators' orders add up to.

use std::collections::{BTreeMap, BTreeSet};

use kcs_formats::Digest;
use kcs_governance::Order;
use kcs_policies::Files;
use kcs_proto::ledger::{Decree, Epoch, Generation, TenantKeys};
use kcs_proto::v1::SignedOrder;

use super::{Inapplicable, digest};

#[derive(Clone, Default)]
pub(crate) struct Government {
    pub(crate) shards: u32,
    pub(crate) genesis_policy: Digest,
    pub(crate) policy: Files,
    /// By revision, for clients that follow the operators.
    pub(crate) policy_orders: BTreeMap<u64, SignedOrder>,
    pub(crate) generation: Generation,
    pub(crate) epoch: Epoch,
    /// A tenant that leaves the policy keeps its keys, in case it comes back.
    pub(crate) tenants: BTreeMap<String, TenantKeys>,
    /// The id of the order that froze signing, or empty.
    pub(crate) frozen_by: Vec<u8>,
    carried_out: BTreeSet<Vec<u8>>,
}

impl Government {
    pub(crate) fn apply(&mut self, decree: Decree) -> Result<(), Inapplicable> {
        let signed = decree.order.ok_or(Inapplicable)?;
        let order = Order::parse(&signed.order).map_err(|_| Inapplicable)?;
        if self.carried_out.is_empty() {
            (self.shards, self.genesis_policy) = (decree.shards, digest(&decree.policy_hash)?);
        }
        if !decree.policy.is_empty() {
            self.policy = decree.policy;
            self.policy_orders
                .insert(order.action.policy().ok_or(Inapplicable)?.charter.revision, signed);
        }
        if let Some(generation) = decree.generation {
            self.generation = generation;
        }
        if let Some(epoch) = decree.epoch {
            self.epoch = epoch;
        }
        if let Some(frozen_by) = decree.frozen_by {
            self.frozen_by = frozen_by;
        }
        self.tenants.extend(decree.tenant_keys.into_iter().map(|keys| (keys.tenant.clone(), keys)));
        self.carried_out.insert(order.id.0);
        Ok(())
    }

    pub(crate) fn has_carried_out(&self, order: &Order) -> bool {
        self.carried_out.contains(&order.id.0)
    }

    /// The addresses of the deployment's own keys.
    pub(crate) fn secrets(&self) -> BTreeSet<Digest> {
        let issuers = self.tenants.values().flat_map(|tenant| &tenant.issuer_keys);
        let keys = issuers.flat_map(|issuer| &issuer.key).chain(&self.epoch.service_ca_key);
        let pairwise = self.tenants.values().map(|tenant| &tenant.pairwise_secret);
        keys.map(|key| &key.secret)
            .chain(pairwise)
            .filter_map(|at| Digest::from_slice(at))
            .collect()
    }
}
