//! Following the operators: which code and which policy their signed updates approve.

use kcs_attestation::{Expectations, Hex, Tcb};
use kcs_governance::{Charter, Order, PolicyRef};
use kcs_proto::v1::SignedOrder;

use crate::{Config, Error, State};

/// A place in the succession of policies.
pub(crate) struct Succession<'a> {
    own: &'a Expectations,
    /// The config's charter, where it starts.
    pinned: &'a Charter,
    deployment: &'a str,
    pub(crate) charter: Charter,
    /// The policy of that revision. A config does not name it, so the first answer must.
    pub(crate) policy: Option<PolicyRef>,
}

impl<'a> Succession<'a> {
    /// The later of the config's charter and the remembered one, if the config follows any.
    pub(crate) fn resume(config: &'a Config, state: Option<&State>) -> Result<Option<Self>, Error> {
        let Some(pinned) = &config.follow else { return Ok(None) };
        let own = &config.attestation;
        let deployment = own.deployment.as_deref().ok_or_else(|| {
            Error::Config("a config with [follow] must set deployment in [attestation]".to_owned())
        })?;
        pinned
            .validate()
            .map_err(|cause| Error::Config(format!("[follow]: {}", cause.message())))?;

        let policy = state.and_then(|state| state.policy.clone());
        let policy = policy.filter(|policy| policy.charter.revision >= pinned.revision);
        let later =
            policy.as_ref().map(|it| &it.charter).filter(|it| it.revision > pinned.revision);
        let charter = later.unwrap_or(pinned).clone();
        Ok(Some(Self { own, pinned, deployment, charter, policy }))
    }

    /// The revision after which to ask for updates.
    pub(crate) fn known_revision(&self) -> u64 {
        self.charter.revision.saturating_sub(self.policy.is_none().into())
    }

    /// Moves on through `updates`, each of which the quorum before it must have signed.
    pub(crate) fn advance(&mut self, updates: &[SignedOrder]) -> Result<(), Error> {
        for update in updates {
            // The order of the pinned revision grants nothing. It only says what hash to expect.
            let current =
                policy_of(update).filter(|it| it.charter.revision == self.charter.revision);
            if self.policy.is_none() && current.is_some() {
                self.policy = current;
                continue;
            }
            let next = self.charter.succeeded_by(update, self.deployment).map_err(|cause| {
                let message = format!(
                    "the operators of revision {} did not approve the update after it: {}; ask \
                     them for a new config",
                    self.charter.revision,
                    cause.message()
                );
                Error::Attestation { rule: "policy_update", message }
            })?;
            (self.charter, self.policy) = (next.charter.clone(), Some(next));
        }
        Ok(())
    }

    /// Refuses a service whose policy is not the one at this place.
    pub(crate) fn expect_policy(&self, hash: &str) -> Result<(), Error> {
        if self.policy.as_ref().is_some_and(|policy| policy.hash == hash) {
            return Ok(());
        }
        let message = format!(
            "the service has the policy {hash}, which is not revision {} or a successor to it; \
             it was rolled back, or the operators have yet to apply that revision",
            self.charter.revision
        );
        Err(Error::Attestation { rule: "revision", message })
    }

    /// What the charter approves, narrowed by the config's own demands.
    pub(crate) fn expectations(&self) -> Result<Expectations, Error> {
        let (own, mut both) = (self.own, self.charter.attestation.clone());
        (both.deployment, both.policy_hashes) = (own.deployment.clone(), own.policy_hashes.clone());
        both.min_freshness = both.min_freshness.max(own.min_freshness);
        both.revocation_lists.extend(own.revocation_lists.iter().cloned());
        if !own.measurements.is_empty() {
            both.measurements = common_measurements(&both.measurements, &own.measurements)?;
        }
        self.narrow_risks(&mut both);
        narrow_hardware(&mut both, own);
        Ok(both)
    }

    /// No update leads a client to a simulator or to debug mode unless its config opted in.
    fn narrow_risks(&self, both: &mut Expectations) {
        let config = [self.own, &self.pinned.attestation];
        both.allow_debug &= config.iter().any(|table| table.allow_debug);
        let simulates = config
            .iter()
            .any(|table| table.simulator_root.is_some() || table.simulated_vendor_root.is_some());
        for (root, own) in [
            (&mut both.simulator_root, &self.own.simulator_root),
            (&mut both.simulated_vendor_root, &self.own.simulated_vendor_root),
        ] {
            root.take_if(|root| !simulates || own.as_ref().is_some_and(|own| own != root));
        }
    }
}

/// The policy that `order` claims to bring in.
pub(crate) fn policy_of(order: &SignedOrder) -> Option<PolicyRef> {
    Order::parse(&order.order).ok()?.action.policy().cloned()
}

/// On Nitro one pin may extend another, and then the longer demands both.
fn common_measurements(approved: &[Hex], own: &[Hex]) -> Result<Vec<Hex>, Error> {
    let pairs = approved.iter().flat_map(|a| own.iter().flat_map(move |b| [(a, b), (b, a)]));
    let extends = |long: &Hex, short: &Hex| {
        long == short || (short.0.len() == 48 && long.0.starts_with(&short.0))
    };
    let mut common: Vec<_> =
        pairs.filter(|(long, short)| extends(long, short)).map(|(long, _)| long.clone()).collect();
    common.dedup();
    if common.is_empty() {
        let message = "the operators approve none of the measurements in the config's \
                       [attestation]; review their latest policy, then update or remove that list";
        return Err(Error::Attestation { rule: "measurement", message: message.to_owned() });
    }
    Ok(common)
}

/// Where the two cannot both be met, what is left accepts no peer on that platform.
fn narrow_hardware(both: &mut Expectations, own: &Expectations) {
    if !own.tpm.attestation_keys.is_empty() {
        both.tpm.attestation_keys.retain(|key| own.tpm.attestation_keys.contains(key));
    }
    if !own.tpm.pcrs.is_empty() && own.tpm.pcrs != both.tpm.pcrs {
        both.tpm.attestation_keys.clear();
    }
    if own.snp.vmpl.is_some_and(|vmpl| vmpl != both.snp.vmpl.unwrap_or_default()) {
        both.snp.min_tcb.clear();
    }
    if !own.snp.min_tcb.is_empty() {
        both.snp.min_tcb.retain(|generation, floor| {
            own.snp.min_tcb.get(generation).map(|own| *floor = higher(*floor, *own)).is_some()
        });
    }
}

fn higher(a: Tcb, b: Tcb) -> Tcb {
    Tcb {
        fmc: a.fmc.max(b.fmc),
        bootloader: a.bootloader.max(b.bootloader),
        tee: a.tee.max(b.tee),
        snp: a.snp.max(b.snp),
        microcode: a.microcode.max(b.microcode),
    }
}
