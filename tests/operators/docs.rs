//! The manuals' commands, run as written.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};

use rustix::process::{Pid, Signal, kill_process_group};

use super::site::read;
use crate::support::dev::Dev;

#[test]
fn the_commands_of_the_operations_page_run() {
    let printed = run(&Dev::stopped(), "operations.md");
    for step in ["Founded.", "Handed over.", "Restored.", "Signing has resumed.", "erased: true"] {
        assert!(printed.contains(step), "{step} is missing from {printed}");
    }
}

#[test]
fn the_commands_of_the_audit_page_run() {
    assert!(run(&Dev::start(&[]), "audit.md").contains("records: "));
}

/// Runs every `sh` block of the page in one shell, and returns what that prints.
fn run(dev: &Dev, page: &str) -> String {
    let page = fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs").join(page));
    let page = page.unwrap();
    let blocks = page.split("```sh\n").skip(1).map(|block| block.split_once("```").unwrap().0);
    dev.write("page.sh", blocks.collect::<String>());

    let programs = Path::new(env!("CARGO_BIN_EXE_kcs")).parent().unwrap();
    let mut shell = Command::new("sh")
        .args(["-eux", "page.sh"])
        .current_dir(dev.path(""))
        .env("PATH", format!("{}:{}", programs.display(), std::env::var("PATH").unwrap()))
        .env("TMPDIR", dev.path(""))
        .env_remove("KCS_CONFIG")
        .stdin(Stdio::null())
        .stdout(File::create(dev.path("page.out")).unwrap())
        .stderr(File::create(dev.path("page.err")).unwrap())
        .process_group(0)
        .spawn()
        .unwrap();
    let status = shell.wait().unwrap();
    // A page that fails halfway leaves its services running.
    let _ = kill_process_group(Pid::from_child(&shell), Signal::KILL);
    assert!(status.success(), "{}", read(dev, "page.err"));
    read(dev, "page.out")
}
