//! Starting processes, and what Linux's `/proc` says of them.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Pid, Signal, kill_process};

/// `/proc` counts in hundredths of a second, whatever the kernel's own tick.
const TICK: Duration = Duration::from_millis(10);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// Only so that a server that is stuck does not hang the run.
const PATIENCE: Duration = Duration::from_secs(600);

/// A child whose output goes to a file. Dropping it ends it.
pub(crate) struct Daemon {
    child: Child,
    log: PathBuf,
    last_signal: Signal,
}

impl Daemon {
    pub(crate) fn spawn(command: &mut Command, log: PathBuf, last_signal: Signal) -> Result<Self> {
        let file = File::create(&log)?;
        let child = command.stdin(Stdio::null()).stdout(file.try_clone()?).stderr(file).spawn();
        let child = child.with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Self { child, log, last_signal })
    }

    pub(crate) fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Repeats `attempt` until it succeeds, unless the process ends first.
    pub(crate) async fn until<T>(
        &mut self,
        mut attempt: impl AsyncFnMut() -> Result<T>,
    ) -> Result<T> {
        let started = Instant::now();
        loop {
            let cause = match attempt().await {
                Ok(value) => return Ok(value),
                Err(cause) => cause,
            };
            if self.child.try_wait()?.is_some() || started.elapsed() > PATIENCE {
                bail!("{cause:#}. The server wrote:\n{}", fs::read_to_string(&self.log)?);
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
    }

    /// Waits for a line that starts with `ready`, and gives the rest of it.
    pub(crate) async fn ready(&mut self) -> Result<String> {
        let log = self.log.clone();
        self.until(async || {
            let text = fs::read_to_string(&log)?;
            let mut lines = text.split_inclusive('\n').filter_map(|it| it.strip_suffix('\n'));
            let rest = lines.find_map(|line| line.strip_prefix("ready "));
            Ok(rest.context("it is not ready")?.to_owned())
        })
        .await
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill_process(Pid::from_child(&self.child), self.last_signal);
            let _ = self.child.wait();
        }
    }
}

/// A process whose costs are reported under a name.
#[derive(Clone, Copy)]
pub(crate) struct Part {
    pub(crate) name: &'static str,
    pub(crate) pid: u32,
    pub(crate) with_children: bool,
}

impl Part {
    pub(crate) fn new(name: &'static str, pid: u32) -> Self {
        Self { name, pid, with_children: false }
    }

    /// In user space and in the kernel, since it started.
    pub(crate) fn cpu(&self) -> Result<Duration> {
        let own = Stat::of(self.pid).with_context(|| format!("the {} has ended", self.name))?;
        let mut ticks = own.ticks;
        if self.with_children {
            let pids = fs::read_dir("/proc")?.flatten();
            let all = pids.filter_map(|it| Stat::of(it.file_name().to_str()?.parse().ok()?));
            ticks += all.filter(|it| it.parent == self.pid).map(|it| it.ticks).sum::<u32>();
            ticks += own.ticks_of_ended_children;
        }
        Ok(TICK * ticks)
    }

    pub(crate) fn resident_bytes(&self) -> Result<f64> {
        self.bytes("VmRSS:")
    }

    pub(crate) fn peak_bytes(&self) -> Result<f64> {
        self.bytes("VmHWM:")
    }

    fn bytes(&self, key: &str) -> Result<f64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid))?;
        let kib = status.lines().find_map(|line| line.strip_prefix(key)?.strip_suffix("kB"));
        let kib: f64 =
            kib.with_context(|| format!("the {} has ended", self.name))?.trim().parse()?;
        Ok(kib * 1024.0)
    }
}

struct Stat {
    parent: u32,
    ticks: u32,
    ticks_of_ended_children: u32,
}

impl Stat {
    fn of(pid: u32) -> Option<Self> {
        let text = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
        // proc(5) numbers the fields from 1. The second is the name, which may hold spaces.
        let fields: Vec<_> = text.rsplit_once(") ")?.1.split(' ').collect();
        let field = |number: usize| fields.get(number - 3)?.parse::<u32>().ok();
        Some(Self {
            parent: field(4)?,
            ticks: field(14)? + field(15)?,
            ticks_of_ended_children: field(16)? + field(17)?,
        })
    }
}

/// Runs a command to its end, and gives what it printed.
pub(crate) fn output(command: &mut Command) -> Result<String> {
    let output = command.output().with_context(|| format!("cannot run {command:?}"))?;
    let errors = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?} failed: {errors}");
    Ok(String::from_utf8(output.stdout)?.trim_end().to_owned())
}

/// Keeps owners and modes, on which PostgreSQL insists. Leaves nothing to flush during a turn.
pub(crate) fn copy(from: &Path, to: &Path) -> Result<()> {
    output(Command::new("cp").arg("-a").args([from, to]))?;
    output(Command::new("sync").arg("--file-system").arg(to)).map(drop)
}

pub(crate) fn free_address() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

pub(crate) fn path_folders() -> Vec<PathBuf> {
    std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()).collect()
}
