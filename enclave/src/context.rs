//! What a call has to go by.

use kcs_formats::{Code, Refusal, UnixTime};
use kcs_policies::Tenant;

use crate::Enclave;
use crate::regime::{Regime, TenantRegime};
use crate::server::Caller;

/// Who is asking, when, and under which regime.
#[derive(Clone, Copy)]
pub(crate) struct Context<'a> {
    pub(crate) enclave: &'a Enclave,
    pub(crate) regime: &'a Regime,
    pub(crate) caller: &'a Caller,
    pub(crate) tenant: &'a Tenant,
    pub(crate) tenant_regime: &'a TenantRegime,
    pub(crate) now: UnixTime,
}

impl<'a> Context<'a> {
    /// Counts the call against its tenant's rate.
    pub(crate) fn admit(
        enclave: &'a Enclave,
        regime: &'a Regime,
        caller: &'a Caller,
    ) -> Result<Self, Refusal> {
        let found = regime.policy.tenant(&caller.tenant).zip(regime.tenants.get(&caller.tenant));
        let (tenant, tenant_regime) = found.ok_or_else(Caller::unknown)?;
        if !tenant_regime.calls.admit() {
            let message =
                format!("the tenant is over its {} calls a second", tenant.quotas.calls_per_second);
            return Err(Refusal::new(Code::QuotaExceeded, "calls_per_second", message));
        }
        Ok(Self {
            enclave,
            regime,
            caller,
            tenant,
            tenant_regime,
            now: enclave.machine.clock.now(),
        })
    }
}
