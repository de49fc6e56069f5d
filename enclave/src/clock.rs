//! Time that never goes back, so that nothing expired comes to life again.

use std::fmt;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use kcs_formats::UnixTime;
use rustls::pki_types;
use rustls::time_provider::TimeProvider;

pub(crate) struct Clock {
    source: Box<dyn Fn() -> UnixTime + Send + Sync>,
    high_water: AtomicU64,
}

impl Clock {
    pub(crate) fn new(source: impl Fn() -> UnixTime + Send + Sync + 'static) -> Self {
        Self { source: Box::new(source), high_water: AtomicU64::new(0) }
    }

    pub(crate) fn now(&self) -> UnixTime {
        self.advance_to((self.source)())
    }

    pub(crate) fn expect_no_doubt(&self) -> Result<(), kcs_formats::Refusal> {
        Ok(())
    }

    pub(crate) fn advance_to(&self, time: UnixTime) -> UnixTime {
        time.max(UnixTime(self.high_water.fetch_max(time.0, Ordering::AcqRel)))
    }
}

impl TimeProvider for Clock {
    fn current_time(&self) -> Option<pki_types::UnixTime> {
        Some(pki_types::UnixTime::since_unix_epoch(Duration::from_secs(self.now().0)))
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clock").field("high_water", &self.high_water).finish_non_exhaustive()
    }
}
