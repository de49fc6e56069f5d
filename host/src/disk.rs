//! The store's file, opened anew after a failure.
//!
//! After a failed write or flush, what the kernel has cached may not be what the disk holds. redb
//! then takes no more writes, and opening the file again goes back to its last whole commit.

use std::path::PathBuf;

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};

use crate::Error;
use crate::store::Store;

pub(crate) struct Disk {
    path: PathBuf,
    store: Option<Store>,
}

impl Disk {
    pub(crate) async fn open(path: PathBuf, may_create: bool) -> Result<Self, Error> {
        // With a handler, a limit on the file's size is an error like a full disk, and not fatal.
        let _ = signal(SignalKind::from_raw(Signal::XFSZ.as_raw()));
        let file = path.clone();
        match blocking(move || Store::open(&file, may_create)).await {
            Ok(store) => Ok(Self { path, store: Some(store) }),
            Err(why) => Err(Error::Store(path, why)),
        }
    }

    /// Runs `job` where it may block.
    pub(crate) async fn run<T: Send + 'static>(
        &mut self,
        job: impl FnOnce(&mut Store) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, String> {
        let (store, path) = (self.store.take(), self.path.clone());
        let run = move || {
            let mut store = store.map_or_else(|| Store::open(&path, false), Ok)?;
            Ok((job(&mut store).map_err(|cause| cause.to_string())?, store))
        };
        let (value, store) = blocking(run).await?;
        self.store = Some(store);
        Ok(value)
    }
}

/// redb can panic on a file that was damaged from outside.
async fn blocking<T: Send + 'static>(
    job: impl FnOnce() -> Result<T, String> + Send + 'static,
) -> Result<T, String> {
    tokio::task::spawn_blocking(job).await.unwrap_or_else(|_| Err("the file is damaged".to_owned()))
}
