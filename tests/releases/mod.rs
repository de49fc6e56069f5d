//! What a release has stored opens in every later one.
//!
//! Each folder is a `kcs dev` on the simulator, so its keys protect nothing. Never change one. When
//! a stored format changes, add the next, made in the same way: a vault, a mandate for 100 cents
//! with 60 spent, a rotation of the wrapping keys, then a backup and an audit export.

use std::fs;
use std::path::Path;
use std::process::Command;

use crate::support::dev::Dev;

const FOLDERS: [&str; 1] = ["format-1"];
/// Shortly after the folders were made.
const CLOCK: [&str; 2] = ["--clock", "1800000100"];

#[test]
fn a_store_keeps_its_keys_its_spending_and_its_audit_trail() {
    for dev in FOLDERS.map(start) {
        assert_eq!(dev.kcs("vault unlock --approve").get("key"), read(&dev, "vault.key"));
        assert_eq!(
            dev.kcs("jwks").exits(0),
            read(&dev, "jwks.json").parse::<serde_json::Value>().unwrap()
        );
        dev.buy("mandate.jwt", 41).refused("LIMIT_EXCEEDED", "max_total_amount_minor");
        dev.buy("mandate.jwt", 40).exits(0);
        dev.kcs("audit verify audit.jsonl").exits(0);
    }
}

#[test]
fn a_backup_restores_with_an_operators_key() {
    for dev in FOLDERS.map(start) {
        dev.kcs("policy show --out policy").exits(0);
        let mut blank = sharing(&dev, "state/machine");
        blank.restart(&[&["--blank"][..], &CLOCK].concat()).unwrap();
        let endpoint = blank.config().endpoint;
        let to = format!("--endpoint {endpoint} --backup backup");
        dev.kcs(&format!("operator propose restore {to} --policy policy --out order")).exits(0);
        dev.kcs("operator sign order --key state/operator.key --policy policy").exits(0);
        dev.kcs(&format!("operator submit order {to}")).exits(0);

        dev.write(
            "state/client.toml",
            read(&dev, "state/client.toml").replace(&dev.config().endpoint, &endpoint),
        );
        assert_eq!(dev.kcs("vault unlock --approve").get("key"), read(&dev, "vault.key"));
    }
}

fn start(folder: &str) -> Dev {
    let mut dev = Dev::stopped();
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/releases").join(folder);
    copy(&source.join("."), &dev.path(""));
    dev.restart(&CLOCK).unwrap();
    dev
}

fn sharing(from: &Dev, name: &str) -> Dev {
    let dev = Dev::stopped();
    copy(&from.path(name).join("."), &dev.path(name));
    dev
}

fn copy(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    assert!(Command::new("cp").arg("-R").args([from, to]).status().unwrap().success());
}

fn read(dev: &Dev, name: &str) -> String {
    fs::read_to_string(dev.path(name)).unwrap().trim().to_owned()
}
