//! Time that never goes back, so that nothing expired comes to life again.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use kcs_attestation::TimeSource;
use kcs_formats::{Code, Refusal, UnixTime};
use rustls::pki_types;
use rustls::time_provider::TimeProvider;

pub(crate) struct Clock {
    source: TimeSource,
    platform: Box<dyn Fn() -> UnixTime + Send + Sync>,
    /// The last time heard. Nothing is added to it, since the host sets the pace of our timers.
    database: AtomicU64,
    high_water: AtomicU64,
    /// How far the host's clock may run ahead of `started`'s count, or 0 for any distance.
    max_jump: AtomicU64,
    started: Instant,
    /// When `started` was, going by the ledger at the start, or by the last order.
    started_at: AtomicU64,
}

impl Clock {
    pub(crate) fn new(
        source: TimeSource,
        platform: impl Fn() -> UnixTime + Send + Sync + 'static,
    ) -> Self {
        let [database, high_water, max_jump, started_at] = [0; 4].map(AtomicU64::new);
        let (platform, started) = (Box::new(platform), Instant::now());
        Self { source, platform, database, high_water, max_jump, started, started_at }
    }

    pub(crate) fn source(&self) -> TimeSource {
        self.source
    }

    /// It stands still while the reading is in doubt.
    pub(crate) fn now(&self) -> UnixTime {
        let reading = Some(self.reading()).filter(|&reading| !self.doubts(reading));
        self.raise(reading.unwrap_or_default())
    }

    /// What the source says, believed or not.
    pub(crate) fn reading(&self) -> UnixTime {
        match self.source {
            TimeSource::Database => UnixTime(self.database.load(Ordering::Acquire)),
            TimeSource::HostClock | TimeSource::Nsm => (self.platform)(),
        }
    }

    pub(crate) fn hear_database(&self, seconds: i64) {
        self.database.store(seconds.try_into().unwrap_or_default(), Ordering::Release);
    }

    /// For a time that an anchor holds, or that the quorum has confirmed.
    pub(crate) fn advance_to(&self, time: UnixTime) {
        self.raise(time);
    }

    /// From now on, jumps are measured from the latest time that was used.
    pub(crate) fn believe_high_water(&self) {
        let time = self.high_water.load(Ordering::Acquire);
        let started_at = time.saturating_sub(self.started.elapsed().as_secs());
        self.started_at.fetch_max(started_at, Ordering::AcqRel);
    }

    pub(crate) fn limit_jumps(&self, max_seconds: Option<u32>) {
        let max = max_seconds.filter(|_| self.source == TimeSource::HostClock).unwrap_or_default();
        if self.max_jump.load(Ordering::Acquire) == 0 {
            self.believe_high_water();
        }
        self.max_jump.store(max.into(), Ordering::Release);
    }

    /// A jump forward would open fresh budget windows.
    pub(crate) fn expect_no_doubt(&self) -> Result<(), Refusal> {
        let reading = self.reading();
        if !self.doubts(reading) {
            return Ok(());
        }
        let message = format!(
            "the host's clock has jumped from {} to {reading}; signing waits until the quorum \
             confirms the time",
            self.now()
        );
        Err(Refusal::new(Code::Frozen, "clock", message))
    }

    /// It measures from the start and not from the last reading, so small steps add up.
    fn doubts(&self, reading: UnixTime) -> bool {
        let max_jump = self.max_jump.load(Ordering::Acquire);
        max_jump != 0 && {
            let running = self.started.elapsed().as_secs();
            let expected = UnixTime(self.started_at.load(Ordering::Acquire)).plus(running);
            // Two honest clocks drift apart by far less than a thousandth.
            reading > expected.plus(running / 1000).plus(max_jump)
        }
    }

    fn raise(&self, time: UnixTime) -> UnixTime {
        time.max(UnixTime(self.high_water.fetch_max(time.0, Ordering::AcqRel)))
    }
}

impl TimeProvider for Clock {
    fn current_time(&self) -> Option<pki_types::UnixTime> {
        Some(for_rustls(self.now()))
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Clock").field("high_water", &self.high_water).finish_non_exhaustive()
    }
}

/// The time by which the database's certificate is judged, before the database can give its own.
#[derive(Debug)]
pub(crate) struct CertificateTime(pub(crate) Arc<Clock>);

impl TimeProvider for CertificateTime {
    fn current_time(&self) -> Option<pki_types::UnixTime> {
        Some(match self.0.source {
            TimeSource::Nsm => for_rustls(self.0.now()),
            TimeSource::Database => pki_types::UnixTime::now().max(for_rustls(self.0.now())),
            TimeSource::HostClock => pki_types::UnixTime::now(),
        })
    }
}

fn for_rustls(time: UnixTime) -> pki_types::UnixTime {
    pki_types::UnixTime::since_unix_epoch(Duration::from_secs(time.0))
}
