//! The part that only a real guest runs: `/dev/sev-guest` and configfs-tsm.

use std::path::Path;
use std::{fs, io};

use sev::firmware::guest::{DerivedKey, Firmware};
use zeroize::Zeroizing;

use crate::error::Error;
use crate::firmware::{Device, Report};

const TSM_REPORTS: &str = "/sys/kernel/config/tsm/report";
/// Every firmware takes this version of a request. The library's default for keys needs a new one.
const MESSAGE_VERSION: Option<u32> = Some(1);

pub(crate) struct Guest(Firmware);

impl Guest {
    pub(crate) fn open() -> Result<Self, Error> {
        Firmware::open().map(Self).map_err(Error::Absent)
    }
}

impl Device for Guest {
    fn report(&mut self, data: &[u8; 64], vmpl: u32) -> io::Result<Report> {
        let reports = Path::new(TSM_REPORTS);
        if !reports.is_dir() {
            // Not `get_ext_report`: it follows the offsets in the host's table without bounds, so
            // the host could have this process's memory sent out as a certificate.
            let report = self.0.get_report(MESSAGE_VERSION, Some(*data), Some(vmpl));
            let report = report.map_err(io::Error::other)?;
            return Ok(Report { report, certificate_table: Vec::new() });
        }
        // Each request has an entry of its own, so no other writer can change it midway.
        let mut name = [0; 16];
        aws_lc_rs::rand::fill(&mut name).map_err(io::Error::other)?;
        let entry = reports.join(format!("kcs-{}", hex::encode(name)));
        fs::create_dir(&entry)?;
        let report = read_entry(&entry, data, vmpl);
        fs::remove_dir(&entry)?;
        report
    }

    /// The library checks the status inside the response.
    fn derive_key(&mut self, request: DerivedKey) -> io::Result<Zeroizing<[u8; 32]>> {
        let key = self.0.get_derived_key(MESSAGE_VERSION, request);
        key.map(Zeroizing::new).map_err(io::Error::other)
    }
}

fn read_entry(entry: &Path, data: &[u8; 64], vmpl: u32) -> io::Result<Report> {
    let provider = fs::read_to_string(entry.join("provider"))?;
    if provider.trim() != "sev_guest" {
        let provider = provider.trim();
        return Err(io::Error::other(format!("configfs-tsm serves {provider:?}, not SEV-SNP")));
    }
    fs::write(entry.join("privlevel"), vmpl.to_string())?;
    fs::write(entry.join("inblob"), data)?;
    let report = fs::read(entry.join("outblob"))?;
    Ok(Report { report, certificate_table: fs::read(entry.join("auxblob"))? })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn entry(provider: &str) -> tempfile::TempDir {
        let entry = tempfile::tempdir().unwrap();
        for (name, contents) in [("provider", provider), ("outblob", "out"), ("auxblob", "aux")] {
            fs::write(entry.path().join(name), contents).unwrap();
        }
        entry
    }

    #[test]
    fn a_missing_device_gives_the_cause_and_the_next_step() {
        // A real guest's device is left alone.
        if !Path::new("/dev/sev-guest").exists() {
            let error = Guest::open().err().unwrap().to_string();
            assert!(
                error.contains("No such file") && error.contains("sev-guest driver"),
                "{error}"
            );
        }
    }

    #[test]
    fn an_entry_takes_the_data_and_the_level() {
        let entry = entry("sev_guest\n");
        let answer = read_entry(entry.path(), &[7; 64], 0).unwrap();
        assert_eq!([answer.report, answer.certificate_table], [b"out", b"aux"]);
        assert_eq!(fs::read(entry.path().join("inblob")).unwrap(), [7; 64]);
        assert_eq!(fs::read(entry.path().join("privlevel")).unwrap(), b"0");
    }

    #[test]
    fn another_vendors_provider_is_refused() {
        let error = read_entry(entry("tdx_guest\n").path(), &[7; 64], 0).err().unwrap();
        assert_eq!(error.to_string(), r#"configfs-tsm serves "tdx_guest", not SEV-SNP"#);
    }
}
