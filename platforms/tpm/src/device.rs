//! One TPM, as it was when it was opened, and the turns that callers take on it.

use std::sync::{Mutex, PoisonError};

use tss_esapi::Context;
use tss_esapi::constants::CapabilityType;
use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Code;
use tss_esapi::constants::tss::{TPM2_LOADED_SESSION_FIRST, TPM2_TRANSIENT_FIRST};
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::resource_handles::Hierarchy;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{CapabilityData, Public};
use tss_esapi::utils::TpmsContext;

use crate::connection::Connection;
use crate::extend::Wire;
use crate::pcrs::{Pcrs, Values};
use crate::tcti::Tcti;
use crate::{Error, templates};

const OUT_OF_SLOTS: [Code; 2] = [Code::ObjectMemory, Code::SessionMemory];
/// More than any TPM has loaded at once.
const MAX_HANDLES: u32 = 64;

pub(crate) struct Device {
    tcti: Tcti,
    pub(crate) pcrs: Pcrs,
    pub(crate) pcrs_at_start: Values,
    pub(crate) storage_key: Primary,
    pub(crate) attestation_key: Primary,
    /// A TPM may have only three slots, and one task needs them all.
    turn: Mutex<()>,
}

impl Device {
    pub(crate) fn open(tcti: Tcti, pcrs: Pcrs) -> Result<Self, Error> {
        flush_leftovers(&tcti)?;
        let mut context = tcti.connect()?;
        Ok(Self {
            pcrs_at_start: pcrs.read(&mut context)?,
            storage_key: Primary::pin(&mut context, templates::storage_key()?)?,
            attestation_key: Primary::pin(&mut context, templates::attestation_key()?)?,
            turn: Mutex::new(()),
            tcti,
            pcrs,
        })
    }

    /// Runs `task` on a connection of its own, whose end flushes all that it loaded.
    pub(crate) fn run<T>(
        &self,
        task: impl Fn(&mut Connection<'_>) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.take_turn(|| task(&mut Connection { device: self, context: self.tcti.connect()? }))
    }

    /// Runs `task`, which encodes its own commands, past libtss2.
    pub(crate) fn run_raw<T>(
        &self,
        task: impl Fn(&mut dyn Wire) -> Result<T, Error>,
    ) -> Result<T, Error> {
        self.take_turn(|| task(&mut *self.tcti.wire()?))
    }

    fn take_turn<T>(&self, attempt: impl Fn() -> Result<T, Error>) -> Result<T, Error> {
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        match attempt() {
            // A connection that broke, or another program that died, could flush nothing.
            Err(error) if error.is(&OUT_OF_SLOTS) => {
                flush_leftovers(&self.tcti)?;
                attempt()
            }
            result => result,
        }
    }
}

/// A key that the TPM derives from its owner's seed, and that must never turn out different.
pub(crate) struct Primary {
    template: Public,
    pub(crate) point: Vec<u8>,
    /// Loading this is far quicker on a chip than deriving the key again.
    saved: Mutex<TpmsContext>,
}

impl Primary {
    fn pin(context: &mut Context, template: Public) -> Result<Self, Error> {
        let (handle, point) = derive(context, &template)?;
        let saved = Mutex::new(context.context_save(handle.into())?);
        context.flush_context(handle.into())?;
        Ok(Self { template, point, saved })
    }

    pub(crate) fn load(&self, context: &mut Context) -> Result<KeyHandle, Error> {
        let mut saved = self.saved.lock().unwrap_or_else(PoisonError::into_inner);
        if let Ok(handle) = context.context_load(saved.clone()) {
            return Ok(handle.into());
        }
        // A saved context does not outlive a reset of the TPM.
        let (handle, point) = derive(context, &self.template)?;
        if point != self.point {
            return Err(Error::OtherTpm);
        }
        *saved = context.context_save(handle.into())?;
        Ok(handle)
    }
}

fn derive(context: &mut Context, template: &Public) -> Result<(KeyHandle, Vec<u8>), Error> {
    let created = context.execute_with_session(Some(AuthSession::Password), |tpm| {
        tpm.create_primary(Hierarchy::Owner, template.clone(), None, None, None, None)
    });
    let created = created
        .map_err(|error| Error::from(error).explain(&[Code::BadAuth], Error::OwnerPassword))?;
    Ok((created.key_handle, templates::point(&created.out_public)?))
}

/// Without a resource manager, what a killed process had loaded stays until the power goes.
fn flush_leftovers(tcti: &Tcti) -> Result<(), Error> {
    if tcti.is_managed() {
        return Ok(());
    }
    let mut context = tcti.connect()?;
    for first in [TPM2_TRANSIENT_FIRST, TPM2_LOADED_SESSION_FIRST] {
        let (listed, _) = context.get_capability(CapabilityType::Handles, first, MAX_HANDLES)?;
        let CapabilityData::Handles(handles) = listed else {
            return Err(Error::Answer("no list of handles"));
        };
        for handle in handles.into_inner() {
            let handle = context.tr_from_tpm_public(handle)?;
            context.flush_context(handle)?;
        }
    }
    Ok(())
}
