//! The module's time, carried forward between readings so that asking for it costs no device call.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use kcs_formats::UnixTime;
use rustls::pki_types;
use rustls::time_provider::TimeProvider;

/// The parent instance can neither set nor pause the enclave's monotonic clock.
#[derive(Debug)]
pub(crate) struct Clock {
    started: Instant,
    /// The module's time at `started`. It wraps, since the first reading may be close to zero.
    started_at_ms: AtomicU64,
}

impl Clock {
    pub(crate) fn unset() -> Self {
        Self { started: Instant::now(), started_at_ms: AtomicU64::new(0) }
    }

    pub(crate) fn set(&self, unix_ms: u64) {
        self.started_at_ms.store(unix_ms.wrapping_sub(self.running_ms()), Ordering::Release);
    }

    pub(crate) fn now(&self) -> UnixTime {
        let started_at_ms = self.started_at_ms.load(Ordering::Acquire);
        UnixTime(started_at_ms.wrapping_add(self.running_ms()) / 1000)
    }

    fn running_ms(&self) -> u64 {
        self.started.elapsed().as_millis() as u64
    }
}

impl TimeProvider for Clock {
    fn current_time(&self) -> Option<pki_types::UnixTime> {
        Some(pki_types::UnixTime::since_unix_epoch(Duration::from_secs(self.now().0)))
    }
}
