//! What one operator, or whoever holds an order or a backup, can make of it.

use std::fs;
use std::time::Duration;

use kcs_client::v1::Submission;
use kcs_client::{Console, Error};
use kcs_governance::{Action, Operator, OperatorSecret, Order, backup};
use serde_json::json;

use super::site::*;
use crate::support::dev::Dev;

#[test]
fn a_freeze_that_takes_an_orders_id_does_not_veto_it() {
    let site = Site::found("sim");
    site.propose("rotate-wrapping");
    let mut freeze = read_json(&site, "order");
    edit_order(&mut freeze, |order| order["action"] = json!({"type": "freeze"}));
    site.write("freeze", freeze.to_string());
    site.kcs("operator sign freeze --key c.key").exits(0);
    site.kcs("operator submit freeze").exits(0);
    site.carry_out("", "");
    assert_eq!(site.kcs("status").exits(0)["root_generation"], 2);
}

#[test]
fn no_signature_goes_on_a_genesis_of_a_real_deployment_or_on_an_order_without_end() {
    let site = Site::blank("sim", &[]);
    site.propose(&format!("genesis --endpoint {} {REVIEWED}", endpoint(&site)));
    for (member, value) in
        [("deployment", json!("sha256:production")), ("expires_at", json!(1u64 << 40))]
    {
        let mut file = read_json(&site, "order");
        edit_order(&mut file, |order| order[member] = value);
        site.write("edited", file.to_string());
        offline(&site, &format!("operator sign edited --key a.key {REVIEWED}"))
            .refused(REJECTED, member);
    }
}

#[test]
fn no_share_goes_to_an_image_that_only_an_earlier_policy_approves() {
    let site = Site::found("sim");
    let flawed = site.kcs("sim measure flawed").get("measurement").parse().unwrap();
    site.apply(|charter| charter.attestation.measurements.push(flawed));
    copy(&site, "policy", &site, "earlier");
    site.kcs("operator backup backup").exits(0);
    site.apply(|charter| charter.attestation.measurements.truncate(1));
    site.kcs("operator backup latest").exits(0);

    let blank = site.successor("flawed");
    let propose =
        format!("operator propose restore {} --policy earlier --out stale", restoring(&blank));
    offline(&site, &propose).exits(0);
    let mut reader = backup::Reader::default();
    reader.feed(&fs::read(site.path("latest")).unwrap()).unwrap();
    let mut dealing = json!(reader.finish().unwrap().reference.dealing);
    for rule in ["revision", "share"] {
        let mut file = read_json(&site, "stale");
        edit_order(&mut file, |order| order["action"]["backup"]["dealing"] = dealing.clone());
        site.write("order", file.to_string());
        site.sign("a", "--policy earlier").refused(REJECTED, rule);
        dealing["revision"] = 2.into();
    }
}

#[test]
fn a_restore_cannot_use_up_the_epochs() {
    let site = Site::found("sim");
    site.kcs("operator backup backup").exits(0);
    let blank = site.replacement("sim", &[]);
    site.propose(&format!("restore {} {REVIEWED} --epoch 1002", restoring(&blank)));
    for name in ["a", "b"] {
        site.sign(name, REVIEWED).exits(0);
    }
    site.submit(&restoring(&blank)).refused(REJECTED, "epoch");
}

#[test]
fn padding_beside_a_signature_is_not_stored() {
    let site = Site::found("sim");
    site.propose("rotate-wrapping");
    for name in ["a", "b"] {
        site.sign(name, "").exits(0);
    }
    let padding = "00".repeat(400_000);
    site.submit_edited("", |file| file["signatures"][0]["share"] = padding.into()).exits(0);
    site.kcs("operator backup backup").exits(0);
    assert!(fs::metadata(site.path("backup")).unwrap().len() < 200_000);
}

#[test]
fn a_backup_with_a_forged_date_and_a_right_checksum_is_not_restored() {
    let site = Site::found("sim");
    site.kcs("operator backup backup").exits(0);
    let (mut reader, mut writer) = (backup::Reader::default(), backup::Writer::default());
    let parts = reader.feed(&fs::read(site.path("backup")).unwrap()).unwrap();
    parts.into_iter().for_each(|part| writer.add(part));
    let mut manifest = reader.finish().unwrap().manifest;
    manifest.time += 1;
    site.write("backup", writer.finish(manifest));

    let blank = site.replacement("sim", &[]);
    site.propose(&format!("restore {} {REVIEWED}", restoring(&blank)));
    for name in ["a", "b"] {
        site.sign(name, REVIEWED).exits(0);
    }
    assert!(site.submit(&restoring(&blank)).refused(REJECTED, "backup").contains("manifest"));
}

#[test]
fn a_restore_voids_the_orders_that_were_signed_before_it() {
    let site = Site::found("sim");
    site.kcs("operator backup backup").exits(0);
    let mut blank = site.replacement("sim", &[]);
    site.revise(|charter| charter.revision = 9);
    site.sign("b", REVIEWED).exits(0);
    copy(&site, "order", &site, "earlier");
    site.edit_charter(|charter| charter.revision = 2);
    // Orders are dated in whole seconds.
    std::thread::sleep(Duration::from_secs(1));
    site.restore(&mut blank);
    assert!(site.kcs("operator submit earlier").refused(REJECTED, "epoch").contains("restore"));
}

#[test]
fn any_loss_of_trust_begins_an_epoch() {
    let dev = Dev::start(&[]);
    assert_eq!(revise_alone(&dev, |it| it.attestation.allow_debug = true)["epoch"], 1);
    assert_eq!(revise_alone(&dev, |it| it.attestation.allow_debug = false)["epoch"], 2);
}

#[tokio::test]
async fn a_handover_takes_no_other_order_and_no_other_sealed_copy() {
    let site = Site::found("sim");
    let successor = site.successor("kcs");
    site.propose(&format!("handover --endpoint {} {REVIEWED}", endpoint(&successor)));
    for name in ["a", "b"] {
        site.sign(name, REVIEWED).exits(0);
    }
    let genuine = submission(&read_json(&site, "order"));
    let mut expected = charter(&site, "policy").attestation;
    expected.deployment = site.config().attestation.deployment;
    let running = Console::open(&endpoint(&site), &expected, &[0; 32]).await.unwrap();
    expected.deployment = Some(kcs_governance::NO_DEPLOYMENT.to_owned());
    let blank = Console::open(&endpoint(&successor), &expected, &[0; 32]).await.unwrap();
    let parcel = running.submit(genuine.clone(), tokio_stream::empty()).await.unwrap().0.parcel;

    // The same id, target and policy hash, under a charter that approves the forger's own code.
    let forger = OperatorSecret::from_seed(&[7; 32]).unwrap();
    let mut order = Order::parse(&genuine.order.as_ref().unwrap().order).unwrap();
    let Action::Handover { policy, .. } = &mut order.action else { panic!() };
    policy.charter.operators = vec![Operator { name: "forger".into(), key: forger.public() }];
    policy.charter.threshold = 1;
    policy.charter.attestation.measurements.push([1; 32][..].into());
    let mut forged = order.unsigned().unwrap();
    forger.sign(&mut forged).unwrap();
    let forged =
        Submission { order: Some(forged), parcel: parcel.clone(), ..Submission::default() };
    assert_eq!(refusing_rule(&blank, forged).await, "parcel");

    let sealed =
        blank.submit(Submission { parcel, ..genuine.clone() }, tokio_stream::empty()).await;
    let mut sealed_root = sealed.unwrap().0.sealed_root;
    sealed_root[0] ^= 1;
    assert_eq!(refusing_rule(&running, Submission { sealed_root, ..genuine }).await, "sealed_root");
}

async fn refusing_rule(console: &Console, submission: Submission) -> String {
    match console.submit(submission, tokio_stream::empty()).await {
        Err(Error::Refused(refusal)) => refusal.rule().to_owned(),
        other => panic!("{other:?}"),
    }
}
