//! Requests to the firmware, and the checks on its answers.

use std::sync::Arc;
use std::{array, fmt, io};

use aws_lc_rs::constant_time::verify_slices_are_equal;
use sev::firmware::guest::{DerivedKey, GuestFieldSelect};
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use crate::error::Error;

/// The most privileged level. No other code in the guest can ask for its reports or keys.
const VMPL: u32 = 0;

const REPORT_BYTES: usize = 0x4a0;
const REPORT_DATA: usize = 0x50;
const COMMITTED_TCB: usize = 0x1e0;
const LAUNCH_TCB: usize = 0x1f0;

/// The two calls that a guest makes to its firmware. They may block.
pub trait Device: Send + 'static {
    /// Asks for a report from `vmpl` that carries `data`.
    fn report(&mut self, data: &[u8; 64], vmpl: u32) -> io::Result<Report>;

    /// Asks for a key. A status of failure inside the response is an error too.
    fn derive_key(&mut self, request: DerivedKey) -> io::Result<Zeroizing<[u8; 32]>>;
}

/// What a [`Device`] answers to a request for a report.
pub struct Report {
    /// The signed `ATTESTATION_REPORT`.
    pub report: Vec<u8>,
    /// What the host attached, as the GHCB specification lays it out. It may be empty.
    pub certificate_table: Vec<u8>,
}

pub(crate) struct Firmware(Arc<Mutex<Box<dyn Device>>>);

impl Firmware {
    pub(crate) fn new(device: Box<dyn Device>) -> Self {
        Self(Arc::new(Mutex::new(device)))
    }

    pub(crate) async fn report(&self, binding: &[u8; 32]) -> Result<Report, Error> {
        let data = array::from_fn(|index| binding.get(index).copied().unwrap_or(0));
        let answer = self.call(move |device| device.report(&data, VMPL)).await;
        let answer = answer.map_err(Error::NoReport)?;
        if answer.report.len() != REPORT_BYTES || field(&answer.report, REPORT_DATA)? != data {
            return Err(Error::OtherReport);
        }
        Ok(answer)
    }

    /// The firmware derives keys up to the committed TCB, below which the host cannot go back. A
    /// guest that outlived an update seals no higher than the firmware that it started on.
    pub(crate) async fn newest_sealable_tcb(&self) -> Result<Tcb, Error> {
        let report = self.report(&[0; 32]).await?.report;
        Ok(Tcb(field(&report, COMMITTED_TCB)?).lowest_of_each(Tcb(field(&report, LAUNCH_TCB)?)))
    }

    /// A key that only this code gets, on this chip, with firmware at `tcb` or later.
    pub(crate) async fn sealing_key(&self, tcb: Tcb) -> Result<Zeroizing<[u8; 32]>, Error> {
        let mut fields = GuestFieldSelect::default();
        fields.set_measurement(true);
        // The measurement does not cover the policy, so a debug launch would get the same key.
        fields.set_guest_policy(true);
        // Otherwise the key follows the platform's TCB, and an update loses it.
        fields.set_tcb_version(true);
        self.key(DerivedKey::new(false, fields, VMPL, 0, u64::from_le_bytes(tcb.0), None)).await
    }

    /// A key under the VMRK, which the firmware draws at random for each launch.
    pub(crate) async fn launch_secret(&self) -> Result<Zeroizing<[u8; 32]>, Error> {
        self.key(DerivedKey::new(true, GuestFieldSelect::default(), VMPL, 0, 0, None)).await
    }

    async fn key(&self, request: DerivedKey) -> Result<Zeroizing<[u8; 32]>, Error> {
        let key =
            self.call(move |device| device.derive_key(request)).await.map_err(Error::NoKey)?;
        if verify_slices_are_equal(&*key, &[0; 32]).is_ok() {
            return Err(Error::ZeroKey);
        }
        Ok(key)
    }

    /// The host throttles these calls, so callers queue here rather than on blocking threads.
    async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut dyn Device) -> io::Result<T> + Send + 'static,
    ) -> io::Result<T> {
        let mut device = self.0.clone().lock_owned().await;
        tokio::task::spawn_blocking(move || work(&mut **device)).await?
    }
}

/// A `TCB_VERSION`. Generations order its parts differently, but each part is one byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tcb(pub(crate) [u8; 8]);

impl Tcb {
    pub(crate) fn lowest_of_each(mut self, other: Self) -> Self {
        for (part, other) in self.0.iter_mut().zip(other.0) {
            *part = other.min(*part);
        }
        self
    }
}

impl fmt::Display for Tcb {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:#018x}", u64::from_le_bytes(self.0))
    }
}

fn field<const N: usize>(report: &[u8], offset: usize) -> Result<[u8; N], Error> {
    report.get(offset..).and_then(<[u8]>::first_chunk).copied().ok_or(Error::OtherReport)
}
