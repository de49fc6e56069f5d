//! The name of a TPM, as tpm2-tools writes it.

use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::net::TcpStream;
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use tss_esapi::{Context, TctiNameConf};

use crate::Error;
use crate::extend::Wire;

pub(crate) struct Tcti {
    name: String,
    config: TctiNameConf,
    device: Option<PathBuf>,
}

impl Tcti {
    /// tss-esapi skips what it does not understand, `path=` included, and falls back on /dev/tpm0
    /// or port 2321. That could be somebody else's TPM, so the name must be complete and known.
    pub(crate) fn parse(name: &str) -> Result<Self, Error> {
        let (kind, settings) = name.split_once(':').unwrap_or((name, ""));
        let mut keys: Vec<_> =
            settings.split(',').map(|pair| pair.split_once('=').map(|(key, _)| key)).collect();
        keys.sort_unstable();
        let complete = match kind {
            "device" => !settings.is_empty(),
            "swtpm" | "mssim" => matches!(*keys, [Some("port")] | [Some("host"), Some("port")]),
            "tabrmd" => {
                settings.is_empty()
                    || keys.iter().all(|key| matches!(key, Some("bus_name" | "bus_type")))
            }
            _ => false,
        };
        let config = name.parse().ok().filter(|_| complete);
        Ok(Self {
            name: name.to_owned(),
            config: config.ok_or_else(|| Error::Tcti(name.to_owned()))?,
            device: (kind == "device").then(|| settings.into()),
        })
    }

    /// Whether a resource manager flushes what a dead process leaves loaded.
    pub(crate) fn is_managed(&self) -> bool {
        let device = self.device.as_ref().and_then(|path| path.canonicalize().ok());
        let device = device.as_ref().and_then(|path| path.file_name()?.to_str());
        matches!(self.config, TctiNameConf::Tabrmd(_))
            || device.is_some_and(|name| name.starts_with("tpmrm"))
    }

    /// Dropping the result flushes every object and session that it loaded.
    pub(crate) fn connect(&self) -> Result<Context, Error> {
        self.check_device()?;
        Context::new(self.config.clone()).map_err(|_| {
            let advice = "check that it runs, and that libtss2 has a TCTI module of this kind";
            self.unreachable("it does not answer", advice)
        })
    }

    /// The device or the socket itself. The other kinds wrap commands in protocols of their own.
    pub(crate) fn wire(&self) -> Result<Box<dyn Wire>, Error> {
        if let Some(path) = &self.device {
            self.check_device()?;
            return Ok(Box::new(OpenOptions::new().read(true).write(true).open(path)?));
        }
        let settings = self.name.strip_prefix("swtpm:").unwrap_or_default();
        let setting = |key| settings.split(',').find_map(|pair| pair.strip_prefix(key));
        let port = setting("port=").and_then(|port| port.parse::<u16>().ok());
        let port = port.ok_or_else(|| Error::NoRegisters(self.name.clone()))?;
        Ok(Box::new(TcpStream::connect((setting("host=").unwrap_or("localhost"), port))?))
    }

    /// libtss2 gives one code for every cause, and would write its commands over an ordinary file.
    fn check_device(&self) -> Result<(), Error> {
        let Some(path) = &self.device else { return Ok(()) };
        let opened = path.metadata().and_then(|found| match found.file_type().is_char_device() {
            true => OpenOptions::new().read(true).write(true).open(path),
            false => Err(std::io::Error::other("it is not a device")),
        });
        opened.map(drop).map_err(|cause| {
            let advice = match cause.kind() {
                ErrorKind::NotFound => {
                    "turn the TPM on in the firmware's settings, or name another"
                }
                ErrorKind::PermissionDenied => "add this user to the device's group, usually tss",
                _ => "name the kernel's resource manager, device:/dev/tpmrm0",
            };
            self.unreachable(cause, advice)
        })
    }

    fn unreachable(&self, cause: impl ToString, advice: &'static str) -> Error {
        Error::Unreachable { tcti: self.name.clone(), cause: cause.to_string(), advice }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_device_or_swtpm_takes_commands_as_they_are() {
        for name in ["tabrmd", "mssim:host=127.0.0.1,port=1"] {
            assert!(matches!(Tcti::parse(name).unwrap().wire(), Err(Error::NoRegisters(_))));
        }
    }
}
