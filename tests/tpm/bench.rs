//! An swtpm of a test's own, and ways to look into it that do not go through our code.

use std::fmt::Display;
use std::io::{Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpStream};
use std::path::PathBuf;
use std::process::{Command, Output};

use kcs_attestation::Hex;
use kcs_simulator::swtpm::{self, Swtpm};
use kcs_tpm::Tpm;
use tempfile::TempDir;

/// More than one `TPM2_PCR_Read` returns.
pub(super) const PCRS: [u16; 10] = [0, 1, 2, 3, 4, 5, 6, 7, 9, 11];
pub(super) const IMAGE_PCR: u16 = 11;
pub(super) const SECRET: &[u8; 32] = b"thirty-two bytes nobody may read";

pub(super) struct Bench {
    pub(super) swtpm: Swtpm,
    folder: TempDir,
}

impl Bench {
    pub(super) fn new() -> Self {
        let folder = TempDir::new().unwrap();
        Self { swtpm: Swtpm::start(&folder.path().join("state")).unwrap(), folder }
    }

    /// Cuts the power, and boots `image`.
    pub(super) fn boot(&self, image: &str) -> Tpm {
        self.swtpm.power_cut().unwrap();
        self.extend(IMAGE_PCR, image);
        self.open().unwrap()
    }

    pub(super) fn open(&self) -> Result<Tpm, kcs_tpm::Error> {
        Tpm::open(&self.swtpm.tcti(), PCRS)
    }

    pub(super) fn extend(&self, pcr: u16, event: &str) {
        swtpm::extend_pcr(self.swtpm.port(), pcr, event.as_bytes()).unwrap();
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Runs a program of tpm2-tools against this TPM, with the words of `line`.
    pub(super) fn try_tool(&self, line: &str) -> Output {
        let mut words = line.split_whitespace();
        Command::new(words.next().unwrap())
            .args(words)
            .current_dir(&self.folder)
            .env("TPM2TOOLS_TCTI", self.swtpm.tcti())
            .output()
            .expect("these tests need tpm2-tools")
    }

    #[track_caller]
    pub(super) fn tool(&self, line: &str) -> String {
        let output = self.try_tool(line);
        assert!(output.status.success(), "{line}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Objects and sessions that take up a slot.
    pub(super) fn handles(&self) -> usize {
        let kinds = ["transient", "loaded-session", "saved-session"];
        let count = |kind| self.tool(&format!("tpm2_getcap handles-{kind}")).lines().count();
        kinds.into_iter().map(count).sum()
    }

    #[track_caller]
    pub(super) fn assert_untouched(&self) {
        assert_eq!(self.handles(), 0);
        let properties = self.tool("tpm2_getcap properties-variable");
        assert!(properties.contains("TPM2_PT_LOCKOUT_COUNTER: 0x0\n"), "{properties}");
    }

    /// Takes all three slots for objects and all three for sessions.
    pub(super) fn fill_slots(&self) {
        let start_auth_session = "8001 0000002b 00000176 40000007 40000007 \
                                  0010 00112233445566778899aabbccddeeff 0000 00 0010 000b";
        let create_primary = "8002 0000003f 00000131 40000007 00000009 40000009 0000 00 0000 \
                              0004 0000 0000 \
                              0016 0023 000b 00040472 0000 0010 0010 0003 0010 0000 0000 \
                              0000 00000000";
        let mut wire = TcpStream::connect((Ipv4Addr::LOCALHOST, self.swtpm.port())).unwrap();
        for command in [start_auth_session, create_primary].repeat(3) {
            wire.write_all(&hex::decode(command.replace(' ', "")).unwrap()).unwrap();
        }
        wire.shutdown(Shutdown::Write).unwrap();
        wire.read_to_end(&mut Vec::new()).unwrap();
        assert_eq!(self.handles(), 6);
    }
}

/// What [`Bench::boot`] makes of `image`.
pub(super) fn measure(image: &str) -> Hex {
    swtpm::measurement(PCRS, &[(IMAGE_PCR, image.as_bytes())])
}

#[track_caller]
pub(super) fn assert_fails<T>(result: Result<T, impl Display>, cause: &str) {
    let message = result.err().expect("it should have failed").to_string();
    assert!(message.contains(cause), "{message}");
}

pub(super) fn contains(haystack: &[u8], needle: &[u8]) -> bool {
    haystack.windows(needle.len()).any(|window| window == needle)
}
