//! The embedded store, anchored in a TPM.

use std::thread;
use std::time::Duration;

use kcs_simulator::swtpm::Swtpm;
use tempfile::TempDir;

use super::relay::Relay;
use super::shop::{Shop, assert_retryable};
use super::steps::*;
use crate::support::dev::Dev;

const TPM: [&str; 2] = ["--platform", "tpm"];
const DISK: &str = "state/store.redb";

#[test]
fn a_restored_disk_does_not_start_and_the_latest_still_does() {
    let mut dev = Dev::start(&TPM);
    assert_eq!(dev.kcs("attest").get("freshness"), "tpm-counter");
    let shop = Shop::open(&dev);
    copy(&dev.path(DISK), &dev.path("earlier"));
    shop.buy(&shop.client(&dev), "one commit").unwrap();
    dev.kill();
    copy(&dev.path(DISK), &dev.path("latest"));

    copy(&dev.path("earlier"), &dev.path(DISK));
    let (code, log) = dev.restart(&TPM).unwrap_err();
    assert!(code == 1 && log.contains("TPM"), "{log}");

    copy(&dev.path("latest"), &dev.path(DISK));
    dev.restart(&TPM).unwrap();
    shop.settle(&dev);
}

#[test]
fn a_second_instance_on_one_tpm_shuts_out_the_first() {
    let folder = TempDir::new().unwrap();
    let swtpm = Swtpm::start(folder.path()).unwrap();
    let arguments = ["--platform", "tpm", "--tcti", &swtpm.tcti()];
    let mut first = with_ledger("[tpm_counter]");
    first.restart(&[&arguments[..], &["--policy", "policy"]].concat()).unwrap();
    let shop = Shop::open(&first);
    let newcomer = shop.impatient_client(&first);

    let mut second = copy_of(&first);
    second.restart(&arguments).unwrap();
    shop.buy_from_each(&shop.client(&second)).into_iter().for_each(Result::unwrap);
    shop.buy_from_each(&newcomer).into_iter().for_each(assert_retryable);
    first.kill();
    shop.settle(&second);
}

#[test]
fn power_cuts_under_load_strand_no_commit() {
    let mut dev = Dev::start(&TPM);
    let mut shop = Shop::open(&dev);
    let address = Relay::to([endpoint(&dev)]);
    shop.start_buying(&shop.client_at(address.address(), 60));
    for _ in 0..10 {
        shop.await_sales();
        thread::sleep(Duration::from_millis(fastrand::u64(..40)));
        address.point_at([]);
        dev.restart(&TPM).unwrap();
        address.point_at([endpoint(&dev)]);
    }
    shop.settle(&dev);
}
