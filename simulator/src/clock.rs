//! A clock that testers can set while the enclave runs.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use kcs_formats::UnixTime;

use crate::Error;

/// The machine's clock, plus an offset that lives in a file and is read at every use.
pub struct SimulatedClock {
    file: File,
    path: PathBuf,
}

impl SimulatedClock {
    /// Opens the offset's file. A new one gives the machine's time.
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(path);
        Ok(Self { file: file.map_err(|cause| Error::file(path, cause))?, path: path.to_owned() })
    }

    /// The simulated time.
    pub fn now(&self) -> UnixTime {
        let mut offset = [0; 8];
        let offset =
            self.file.read_exact_at(&mut offset, 0).map_or(0, |()| i64::from_le_bytes(offset));
        UnixTime(Self::real_time().0.saturating_add_signed(offset))
    }

    /// Makes the clock run on from `time`, in every process that has it open.
    pub fn set(&self, time: UnixTime) -> Result<(), Error> {
        let offset = time.0.checked_signed_diff(Self::real_time().0).unwrap_or(i64::MAX);
        self.file
            .write_all_at(&offset.to_le_bytes(), 0)
            .map_err(|cause| Error::file(&self.path, cause))
    }

    /// The machine's own time.
    pub fn real_time() -> UnixTime {
        UnixTime(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs())
    }
}
