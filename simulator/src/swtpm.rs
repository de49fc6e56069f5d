//! Starts a software TPM: the program `swtpm`, which runs a real TPM's logic.
//!
//! tss-esapi reaches swtpm only over TCP, on two adjacent ports. This process binds both and keeps
//! them, so nobody else can take one, and passes each command on through a socket pair. swtpm
//! ends when that pair closes, so it never outlives this process.

use std::fs;
use std::io::{self, ErrorKind, Read, Seek, Write};
use std::net::{Ipv4Addr, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};
use std::thread;
use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use kcs_attestation::Hex;

const STATE_FILE: &str = "tpm2-00.permall";
const HEADER_BYTES: usize = 10;
const MAX_MESSAGE_BYTES: usize = 4096;
const PORT_ATTEMPTS: usize = 1000;
/// An swtpm whose parent was killed a moment ago may still hold the folder's lock.
const START_ATTEMPTS: usize = 20;
const START_PAUSE: Duration = Duration::from_millis(50);

/// A running swtpm without a resource manager. Dropping it cuts the power.
///
/// Any local user can reach its ports, and its state is a plain file: it protects nothing.
pub struct Swtpm {
    folder: PathBuf,
    port: u16,
    control: TcpListener,
    chip: Arc<Mutex<Chip>>,
}

impl Swtpm {
    /// Powers on the TPM whose state is in `folder`, or a new one if there is none.
    pub fn start(folder: &Path) -> Result<Self, Error> {
        fs::create_dir_all(folder).map_err(|cause| Error::start(folder, cause))?;
        let (commands, control) = adjacent_ports()?;
        let port = commands.local_addr()?.port();
        let chip = Arc::new(Mutex::new(Chip::power_on(folder, &control)?));
        let weak = Arc::downgrade(&chip);
        thread::Builder::new().spawn(move || accept(&commands, &weak))?;
        Ok(Self { folder: folder.to_owned(), port, control, chip })
    }

    /// Whether `folder` holds a TPM's state.
    pub fn exists(folder: &Path) -> bool {
        folder.join(STATE_FILE).exists()
    }

    /// Its name for libtss2, `tpm2-tools --tcti` and `kcs dev --tcti`.
    pub fn tcti(&self) -> String {
        tcti(self.port)
    }

    /// The loopback port that takes commands. The next one is swtpm's control channel.
    pub fn port(&self) -> u16 {
        self.port
    }

    /// Kills it with no orderly shutdown, and powers it on again on the same ports.
    pub fn power_cut(&self) -> Result<(), Error> {
        let mut chip = lock(&self.chip);
        chip.power_off();
        *chip = Chip::power_on(&self.folder, &self.control)?;
        Ok(())
    }

    /// From now on, keeps every byte that crosses the TPM's wire.
    pub fn record(&self) -> Recording {
        let recording = Recording::default();
        lock(&self.chip).recording = Some(recording.clone());
        recording
    }
}

impl Drop for Swtpm {
    fn drop(&mut self) {
        lock(&self.chip).power_off();
        // Wakes the thread that accepts, which then finds the power off and frees the port.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

/// The commands and responses since [`Swtpm::record`], until the next power cut.
#[derive(Clone, Default)]
pub struct Recording(Arc<Mutex<Vec<Vec<u8>>>>);

impl Recording {
    /// Each command, followed by its response.
    pub fn messages(&self) -> Vec<Vec<u8>> {
        lock(&self.0).clone()
    }
}

/// The name of the swtpm at a loopback `port`.
pub fn tcti(port: u16) -> String {
    format!("swtpm:host=127.0.0.1,port={port}")
}

/// Measures `event` into a PCR of the swtpm at a loopback `port`, as boot code does.
pub fn extend_pcr(port: u16, index: u16, event: &[u8]) -> Result<(), Error> {
    let empty_password = [0, 0, 0, 9, 0x40, 0, 0, 9, 0, 0, 0, 0, 0];
    let one_sha256_digest = [0, 0, 0, 1, 0, 0x0b];
    let parts: [&[u8]; 5] = [
        &[0x80, 0x02, 0, 0, 0, 65, 0, 0, 0x01, 0x82], // TPM2_PCR_Extend
        &u32::from(index).to_be_bytes(),
        &empty_password,
        &one_sha256_digest,
        &sha256(event),
    ];
    exchange(&mut TcpStream::connect((Ipv4Addr::LOCALHOST, port))?, &parts.concat())
        .map_err(Error::from)
        .and_then(|response| succeeded(&response))
}

/// What `pcrs`, among 0 to 15, measure as after a power-on and [`extend_pcr`] with each of `events`.
pub fn measurement(pcrs: impl IntoIterator<Item = u16>, events: &[(u16, &[u8])]) -> Hex {
    let pcrs: std::collections::BTreeSet<_> = pcrs.into_iter().collect();
    let values = pcrs.into_iter().flat_map(|pcr| {
        let events = events.iter().filter(move |(index, _)| *index == pcr);
        events.fold(vec![0; 32], |value, (_, event)| sha256(&[value, sha256(event)].concat()))
    });
    Hex(sha256(&values.collect::<Vec<_>>()))
}

/// Why swtpm cannot be used.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The program is not on the `PATH`.
    #[error("swtpm is not installed, or not on the PATH; on Debian, run `apt install swtpm`")]
    NotInstalled,
    /// It did not come up.
    #[error("swtpm cannot start in {}: {cause}", folder.display())]
    Start {
        /// The folder of its state.
        folder: PathBuf,
        /// What it said.
        cause: String,
    },
    /// It answered with this response code.
    #[error("swtpm refused a command with code {0:#x}")]
    Refused(u32),
    /// Its sockets failed.
    #[error("cannot talk to swtpm: {0}")]
    Io(#[from] io::Error),
}

impl Error {
    fn start(folder: &Path, cause: impl ToString) -> Self {
        Self::Start { folder: folder.to_owned(), cause: cause.to_string() }
    }
}

/// The swtpm process.
struct Chip {
    process: Child,
    /// `None` once the power is off.
    wire: Option<UnixStream>,
    recording: Option<Recording>,
}

impl Chip {
    fn power_on(folder: &Path, control: &TcpListener) -> Result<Self, Error> {
        for _ in 1..START_ATTEMPTS {
            match Self::spawn(folder, control) {
                Err(Error::Start { cause, .. }) if cause.contains("lock") => {
                    thread::sleep(START_PAUSE);
                }
                result => return result,
            }
        }
        Self::spawn(folder, control)
    }

    fn spawn(folder: &Path, control: &TcpListener) -> Result<Self, Error> {
        const GET_TEST_RESULT: [u8; 10] = [0x80, 0x01, 0, 0, 0, 10, 0, 0, 0x01, 0x7c];

        let (ours, theirs) = UnixStream::pair()?;
        let mut log = tempfile::tempfile()?;
        // Its options cannot hold a path with a comma, and only the standard streams can be
        // handed down without `unsafe`.
        let process = Command::new("swtpm")
            .current_dir(folder)
            .args(["socket", "--tpm2", "--tpmstate", "dir=.,mode=0600"])
            .args(["--flags", "not-need-init,startup-clear"])
            .args(["--server", "type=tcp,fd=0", "--ctrl", "type=tcp,fd=1", "--terminate"])
            .stdin(OwnedFd::from(theirs))
            .stdout(OwnedFd::from(control.try_clone()?))
            .stderr(log.try_clone()?)
            .spawn();
        let process = process.map_err(|cause| match cause.kind() {
            ErrorKind::NotFound if folder.is_dir() => Error::NotInstalled,
            _ => Error::start(folder, cause),
        })?;

        let mut chip = Self { process, wire: Some(ours), recording: None };
        if chip.execute(&GET_TEST_RESULT).is_ok_and(|response| succeeded(&response).is_ok()) {
            return Ok(chip);
        }
        chip.power_off();
        let mut said = String::new();
        log.rewind()?;
        log.read_to_string(&mut said)?;
        Err(Error::start(folder, said.trim()))
    }

    fn execute(&mut self, command: &[u8]) -> io::Result<Vec<u8>> {
        let response = exchange(self.wire.as_mut().ok_or(ErrorKind::NotConnected)?, command)?;
        if let Some(Recording(messages)) = &self.recording {
            lock(messages).extend([command.to_vec(), response.clone()]);
        }
        Ok(response)
    }

    fn power_off(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
        self.wire = None;
    }
}

fn adjacent_ports() -> io::Result<(TcpListener, TcpListener)> {
    for _ in 0..PORT_ATTEMPTS {
        let first = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
        let next = first.local_addr()?.port().checked_add(1);
        if let Some(Ok(second)) = next.map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port))) {
            return Ok((first, second));
        }
    }
    Err(io::Error::other("no two adjacent loopback ports are free"))
}

fn accept(listener: &TcpListener, chip: &Weak<Mutex<Chip>>) {
    for client in listener.incoming().flatten() {
        let Some(chip) = chip.upgrade().filter(|chip| lock(chip).wire.is_some()) else { return };
        let _ = thread::Builder::new().spawn(move || relay(client, &chip));
    }
}

/// Passes on whole commands only, so a client that dies in the middle of one harms no other.
fn relay(mut client: TcpStream, chip: &Mutex<Chip>) -> io::Result<()> {
    loop {
        let command = read_message(&mut client)?;
        let response = lock(chip).execute(&command)?;
        client.write_all(&response)?;
    }
}

fn exchange(wire: &mut (impl Read + Write), command: &[u8]) -> io::Result<Vec<u8>> {
    wire.write_all(command)?;
    read_message(wire)
}

/// A command or a response: a tag, the size of the whole, a code and the rest.
fn read_message(wire: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut header = [0; HEADER_BYTES];
    wire.read_exact(&mut header)?;
    let [_, _, size @ .., _, _, _, _] = header;
    let size = u32::from_be_bytes(size) as usize;
    if !(HEADER_BYTES..=MAX_MESSAGE_BYTES).contains(&size) {
        return Err(ErrorKind::InvalidData.into());
    }
    let mut rest = vec![0; size - HEADER_BYTES];
    wire.read_exact(&mut rest)?;
    Ok([header.as_slice(), &rest].concat())
}

fn succeeded(response: &[u8]) -> Result<(), Error> {
    match *response {
        [_, _, _, _, _, _, 0, 0, 0, 0, ..] => Ok(()),
        [_, _, _, _, _, _, a, b, c, d, ..] => Err(Error::Refused(u32::from_be_bytes([a, b, c, d]))),
        _ => Err(Error::Io(ErrorKind::UnexpectedEof.into())),
    }
}

fn sha256(bytes: &[u8]) -> Vec<u8> {
    digest(&SHA256, bytes).as_ref().to_vec()
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
