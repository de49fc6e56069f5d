use kcs_formats::Refusal;
use kcs_governance::backup::{Reader, Summary, Writer};
use kcs_governance::{Dealing, Inbox};
use kcs_proto::ledger::backup_part::Kind;
use kcs_proto::ledger::{BackupManifest, BackupSecret};
use serde_json::Value;

use crate::{charter, refusal, secret};

#[test]
fn a_backup_reads_the_same_in_chunks_of_any_size() {
    let file = backup();
    let whole = read(&file, file.len()).unwrap().reference;
    for size in [1, 3, 13, 500] {
        assert_eq!(read(&file, size).unwrap().reference, whole);
    }
}

#[test]
fn a_backup_that_is_changed_cut_off_or_extended_anywhere_is_refused() {
    let file = backup();
    for index in 0..file.len() {
        let mut changed = file.clone();
        changed[index] ^= 0x10;
        assert_eq!(refusal(read(&changed, 100)).rule(), "backup");
        assert_eq!(refusal(read(&file[..index], 100)).rule(), "backup");
    }
    assert_eq!(refusal(read(&[&file[..], b"\n"].concat(), 100)).rule(), "backup");
}

#[test]
fn a_share_opens_only_for_its_operator_and_only_if_it_is_whole() {
    (1..=3).for_each(|number| dealing().check_share(&secret(number)).unwrap());
    assert_eq!(refusal(dealing().check_share(&secret(9))).rule(), "foreign_share");

    let json = |dealing: Dealing| serde_json::to_value(dealing).unwrap();
    let (ours, another) = (json(dealing()), json(dealing()));
    for substitute in [&ours["shares"][1]["sealed"], &another["shares"][0]["sealed"], &"00".into()]
    {
        let mut edited: Value = ours.clone();
        edited["shares"][0]["sealed"] = substitute.clone();
        let refusal = refusal(Dealing::parse(&edited.to_string()).unwrap().check_share(&secret(1)));
        assert!(refusal.rule() == "share" && refusal.message().contains("op1"), "{refusal}");
    }
}

#[test]
fn a_sealed_message_opens_only_for_its_inbox_and_its_purpose() {
    let (ours, another) = (Inbox::generate().unwrap(), Inbox::generate().unwrap());
    let sealed = ours.key().seal("share", b"secret").unwrap();
    assert_eq!(*ours.open("share", &sealed).unwrap(), b"secret");
    assert!(ours.open("root", &sealed).is_none() && another.open("share", &sealed).is_none());
}

fn dealing() -> Dealing {
    Dealing::deal(&[5; 36], "sha256:ours", &charter(1)).unwrap()
}

fn backup() -> Vec<u8> {
    let mut writer = Writer::default();
    writer.add(Kind::Secret(BackupSecret { address: vec![1; 32], wrapped: vec![2; 40] }));
    let start = writer.take(0).unwrap();
    let manifest = BackupManifest { dealing: dealing().to_json().unwrap(), ..Default::default() };
    [start, writer.finish(manifest)].concat()
}

fn read(file: &[u8], chunk_size: usize) -> Result<Summary, Refusal> {
    let mut reader = Reader::default();
    file.chunks(chunk_size).try_for_each(|chunk| reader.feed(chunk).map(drop))?;
    reader.finish()
}
