//! A throwaway `kcs dev`.

use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::dev::Folder;
use crate::failure::Failure;
use crate::input;

pub(super) struct Service {
    host: Child,
    folder: TempDir,
}

impl Service {
    pub(super) async fn start() -> Result<Self, Failure> {
        let folder = TempDir::with_prefix("kcs-demo-").map_err(Failure::fault)?;
        Ok(Self { host: spawn(&folder).await?, folder })
    }

    pub(super) fn config(&self) -> PathBuf {
        self.folder.path().join("client.toml")
    }

    /// Sends SIGKILL to both processes.
    pub(super) async fn kill(&mut self) -> Result<(), Failure> {
        let pid = input::text(&Folder::at(self.folder.path()).enclave_pid())?;
        let enclave = pid.trim().parse().ok().and_then(Pid::from_raw);
        let enclave = enclave.ok_or_else(|| Failure::fault("the enclave has no process id"))?;
        kill_process(enclave, Signal::KILL).map_err(Failure::fault)?;
        self.host.kill().await.map_err(Failure::fault)
    }

    pub(super) async fn restart(&mut self) -> Result<(), Failure> {
        self.host = spawn(&self.folder).await?;
        Ok(())
    }
}

async fn spawn(folder: &TempDir) -> Result<Child, Failure> {
    let mut host = Command::new(std::env::current_exe().map_err(Failure::fault)?)
        .args(["dev", "--dir"])
        .arg(folder.path())
        .env("TMPDIR", folder.path())
        .stdin(Stdio::null())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .kill_on_drop(true)
        .spawn()
        .map_err(Failure::fault)?;
    let mut line = String::new();
    if let Some(output) = &mut host.stdout {
        BufReader::new(output).read_line(&mut line).await.map_err(Failure::fault)?;
    }
    if line.starts_with("ready") {
        return Ok(host);
    }
    let errors = host.wait_with_output().await.map_err(Failure::fault)?.stderr;
    Err(Failure::Fault(format!("the service did not start: {}", String::from_utf8_lossy(&errors))))
}
