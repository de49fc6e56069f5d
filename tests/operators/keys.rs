//! Operators' keys at rest.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use super::site::*;
use crate::support::dev::{Dev, Ran};

#[test]
fn a_key_opens_only_with_its_passphrase() {
    let dev = Dev::start(&[]);
    dev.write("phrase", "\u{feff}correct hörse \r\n");
    let key = dev.kcs("operator keygen new.key --passphrase-file phrase").get("key");
    assert_eq!(printed(&dev, "operator public-key new.key"), format!("{key}\n"));
    assert_eq!(dev.path("new.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    revise_alone(&dev, |charter| charter.operators[0].key = key.parse().unwrap());

    let freeze = ["--json", "operator", "freeze", "--key", "new.key"];
    let with =
        |phrase| Ran(dev.command().env("KCS_PASSPHRASE", phrase).args(freeze).output().unwrap());
    assert!(misused(dev.kcs("operator freeze --key new.key")).contains("--passphrase-file"));
    with("correct horse").refused("CREDENTIAL_INVALID", "passphrase");
    with("correct hörse ").exits(0);
}

#[test]
fn no_command_writes_over_a_key() {
    let dev = Dev::start(&[]);
    let (key, before) = ("state/operator.key", read(&dev, "state/operator.key"));
    dev.kcs("policy show --out policy").exits(0);
    for command in [
        "operator keygen --no-passphrase",
        "recipient keygen",
        "operator backup",
        "operator propose rotate-wrapping --out",
    ] {
        assert!(misused(dev.kcs(&format!("{command} {key}"))).contains("exists"), "{command}");
    }
    dev.kcs(&format!("policy sign policy --key {key} --out {key}")).refused("MALFORMED", "order");
    dev.kcs(&format!("operator sign {key} --key {key}")).refused("MALFORMED", "order");
    assert!(misused(dev.kcs("policy show --out state")).contains("has files"));
    assert_eq!(read(&dev, key), before);
}

#[test]
fn an_empty_passphrase_must_be_asked_for() {
    let dev = Dev::stopped();
    dev.write("empty", "\n");
    let refused = misused(dev.kcs("operator keygen new.key --passphrase-file empty"));
    assert!(refused.contains("--no-passphrase"), "{refused}");
    assert_eq!(fs::read_dir(dev.path("")).unwrap().count(), 1);
}

#[test]
fn a_damaged_key_is_named() {
    let dev = Dev::start(&[]);
    let stranger = dev.kcs("operator keygen other.key --no-passphrase").get("key");
    let freeze_with = |pointer: &str, value: serde_json::Value| {
        let mut file = read_json(&dev, "state/operator.key");
        *file.pointer_mut(pointer).unwrap() = value;
        dev.write("damaged.key", file.to_string());
        dev.kcs("operator freeze --key damaged.key")
    };
    assert!(misused(freeze_with("/version", 2.into())).contains("newer release"));
    for (pointer, value) in [
        ("/public", stranger.into()),
        ("/sealed_seed", "00".into()),
        ("/argon2id/memory_kib", u32::MAX.into()),
    ] {
        freeze_with(pointer, value).refused("CREDENTIAL_INVALID", "passphrase");
    }
}
