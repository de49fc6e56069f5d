//! PostgreSQL with its default settings, so that each commit is flushed, and with TLS.

use std::fs::{self, Permissions};
use std::net::SocketAddr;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use rustix::process::{Signal, geteuid};

use crate::process::{Daemon, Part, free_address, output, path_folders};
use crate::tls;

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;
const PASSWORD: &str = "benchmark";
const ACCESS: &str = "local all all trust\nhostssl kcs kcs 127.0.0.1/32 scram-sha-256\n";

pub(crate) struct Postgres {
    pub(crate) address: SocketAddr,
    daemon: Daemon,
    tools: Tools,
}

impl Postgres {
    /// Makes the database unless `folder` is there.
    pub(crate) async fn start(folder: PathBuf) -> Result<Self> {
        let (address, is_new) = (free_address()?, !folder.exists());
        let tools = Tools { programs: programs()?, folder, port: address.port() };
        if is_new {
            tools.initialise()?;
        }
        let mut server = tools.command("postgres");
        server.args(["-D", "data", "-h", "127.0.0.1", "-l", "-k"]).arg(&tools.folder);
        let mut daemon = Daemon::spawn(&mut server, tools.folder.join("log"), Signal::INT)?;
        daemon.until(async || output(&mut tools.command("pg_isready"))).await?;
        if is_new {
            tools.psql("postgres", &format!("CREATE ROLE kcs LOGIN PASSWORD '{PASSWORD}'"))?;
            tools.psql("postgres", "CREATE DATABASE kcs OWNER kcs")?;
        }
        Ok(Self { address, daemon, tools })
    }

    /// `address` is the server's, or a proxy's.
    pub(crate) fn url(&self, address: SocketAddr) -> String {
        let ca = self.tools.folder.join("data").join(tls::CA);
        format!("postgres://kcs:{PASSWORD}@{address}/kcs?sslrootcert={}", ca.display())
    }

    pub(crate) fn part(&self) -> Part {
        Part { with_children: true, ..Part::new("database", self.daemon.pid()) }
    }

    /// With its indexes, and with the dead rows that await a vacuum.
    pub(crate) fn table_bytes(&self, table: &str) -> Result<f64> {
        let query = format!("SELECT pg_total_relation_size('kcs.{table}')");
        Ok(self.tools.psql("kcs", &query)?.parse()?)
    }
}

struct Tools {
    programs: PathBuf,
    folder: PathBuf,
    port: u16,
}

impl Tools {
    fn initialise(&self) -> Result<()> {
        fs::create_dir(&self.folder)?;
        hand_over(&self.folder, 0o700)?;
        let options = ["--pgdata=data", "--username=postgres", "--no-locale", "--no-sync"];
        output(self.command("initdb").args(options).arg("--encoding=UTF8"))?;
        let data = self.folder.join("data");
        fs::write(data.join("pg_hba.conf"), ACCESS)?;
        tls::certify(&data)?;
        let files = [tls::CA, tls::CERTIFICATE, tls::KEY];
        files.iter().try_for_each(|name| hand_over(&data.join(name), 0o600))
    }

    fn psql(&self, database: &str, sql: &str) -> Result<String> {
        let options = ["--no-psqlrc", "--no-align", "--tuples-only", "-d", database, "-c", sql];
        output(self.command("psql").args(options))
    }

    fn command(&self, program: &str) -> Command {
        let mut command = Command::new(self.programs.join(program));
        command.current_dir(&self.folder).env_clear().env("PGUSER", "postgres");
        command.env("PGHOST", &self.folder).env("PGPORT", self.port.to_string());
        if geteuid().is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }
}

/// Debian keeps them off the `PATH`.
fn programs() -> Result<PathBuf> {
    let versions = fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let mut folders = path_folders().into_iter().chain(versions.map(|it| it.path().join("bin")));
    let found = folders.find(|it| it.join("postgres").is_file() && it.join("psql").is_file());
    found.context("this row needs PostgreSQL's server; on Debian, `apt-get install postgresql`")
}

fn hand_over(path: &Path, mode: u32) -> Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))?;
    if geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY))?;
    }
    Ok(())
}
