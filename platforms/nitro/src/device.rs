//! The part that only a real enclave runs: `/dev/nsm`, and the kernel's pool of entropy.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::path::Path;

use aws_nitro_enclaves_nsm_api::driver::nsm_process_request;

use crate::api::{Request, Response};
use crate::nsm::{Error, Module, Nsm};

pub(crate) struct Device(File);

impl Device {
    pub(crate) fn open() -> Result<Self, Error> {
        Self::at(Path::new("/dev/nsm"))
    }

    /// The library's own `nsm_init` would lose the cause of a failure.
    fn at(path: &Path) -> Result<Self, Error> {
        let file = File::options().read(true).write(true).open(path);
        file.map(Self).map_err(|cause| Error::Absent(path.to_owned(), cause))
    }
}

impl Nsm for Device {
    fn process(&mut self, request: Request) -> Response {
        nsm_process_request(self.0.as_raw_fd(), request)
    }
}

/// An enclave has little entropy of its own, so the kernel must draw on the module.
pub(crate) async fn seed_kernel(module: &Module) -> Result<(), Error> {
    let source = fs::read_to_string("/sys/class/misc/hw_random/rng_current");
    if source.is_ok_and(|name| name.trim() == "nsm-hwrng") {
        return Ok(());
    }
    let seed = module.random::<256>().await?;
    let pool = File::options().write(true).open("/dev/random");
    pool.and_then(|mut pool| pool.write_all(&*seed)).map_err(Error::Seed)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_missing_device_gives_the_cause_and_the_next_step() {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("absent");
        let error = Device::at(&path).err().unwrap().to_string();
        assert!(error.contains("No such file") && error.contains("the NSM driver"), "{error}");
    }
}
