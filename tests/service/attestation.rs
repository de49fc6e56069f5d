//! What the service says of itself, and what a client demands of it.

use std::fs;

use kcs_attestation::{Freshness, Hex, Platform, TimeSource};
use kcs_client::Expectations;

use super::harness::failed_check;
use crate::support::dev::Dev;

#[tokio::test]
async fn the_statement_gives_the_platform_the_freshness_and_the_time_source() {
    let dev = Dev::start(&[]);
    let attested = kcs_client::attest(&dev.config()).await.unwrap().attested;
    let statement = attested.statement();
    assert_eq!(
        (statement.platform, statement.freshness, statement.time_source),
        (Platform::Simulator, Freshness::CrashSafe, TimeSource::HostClock)
    );

    let printed = dev.kcs("attest --write-evidence evidence.bin").exits(0);
    assert_eq!([&printed["platform"], &printed["freshness"]], ["sim", "crash-safe"]);
    assert_eq!(printed["policy_hash"], statement.policy_hash);
    let measurement = hex::encode(attested.measurement());
    assert_eq!(printed["measurement"], measurement);
    let root = dev.config().attestation.simulator_root.unwrap();
    dev.write("expect.toml", format!("simulator_root = \"{root}\""));
    let saved = dev.kcs("attest verify evidence.bin --expect expect.toml").exits(0);
    assert_eq!([&saved["platform"], &saved["measurement"]], ["sim", &measurement]);
}

#[tokio::test]
async fn a_client_refuses_a_service_that_misses_any_expectation() {
    let dev = Dev::start(&[]);
    let check = async |change: fn(&mut Expectations)| {
        let mut config = dev.config();
        change(&mut config.attestation);
        failed_check(&config).await
    };
    assert_eq!(check(|it| it.simulator_root = None).await, "simulator");
    assert_eq!(check(|it| it.simulator_root = Some(Hex(vec![1; 32]))).await, "simulator");
    assert_eq!(check(|it| it.measurements = vec![Hex(vec![1; 32])]).await, "measurement");
    assert_eq!(check(|it| it.measurements.clear()).await, "expectations");
    assert_eq!(check(|it| it.deployment = Some("sha256:other".into())).await, "deployment");
    assert_eq!(check(|it| it.policy_hashes = vec!["sha256:other".into()]).await, "policy_hash");
    assert_eq!(check(|it| it.min_freshness = Some(Freshness::External)).await, "freshness");
}

#[test]
fn flags_override_the_configs_expectations() {
    let dev = Dev::start(&[]);
    let (policy, other) = (dev.kcs("attest").get("policy_hash"), "ab".repeat(32));
    let measurement = dev.kcs("attest").get("measurement").to_uppercase();
    dev.kcs(&format!("attest --expect-policy {policy} --expect-measurement {measurement}"))
        .exits(0);
    dev.kcs(&format!("attest --expect-measurement {other} --write-ca ca.pem"))
        .refused("ATTESTATION_FAILED", "measurement");
    assert!(!dev.path("ca.pem").exists());
    dev.kcs("attest --expect-policy sha256:other").refused("ATTESTATION_FAILED", "policy_hash");
}

#[tokio::test]
async fn a_host_that_runs_its_own_genesis_is_caught() {
    let mut dev = Dev::start(&[]);
    let mut pinned = dev.config();
    let genuine = dev.kcs("attest").exits(0);
    dev.kill();
    for name in ["state/store.redb", "state/deployment"] {
        fs::remove_file(dev.path(name)).unwrap();
    }
    dev.restart(&[]).unwrap();

    // The machine and the code are the genuine ones, so only the pinned id tells them apart.
    assert_eq!(dev.kcs("attest").get("measurement"), genuine["measurement"]);
    pinned.endpoint = dev.config().endpoint;
    assert_eq!(failed_check(&pinned).await, "deployment");
}
