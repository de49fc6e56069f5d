use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use kcs_governance::receipt::{self, Records, signed_hash};
use kcs_proto::ledger::{EntryHeader, Operation, Record, record};
use kcs_proto::v1::Receipt;
use prost::Message;

use crate::refusal;

#[test]
fn every_record_of_an_entry_of_any_size_has_a_receipt() {
    for count in 1..=9 {
        for index in 0..count {
            let (receipt, key) = receipt_of(index, count);
            assert_eq!(receipt::verify(&receipt, &key).unwrap().rule, format!("rule{index}"));
        }
    }
}

#[test]
fn a_receipt_with_any_part_changed_is_refused() {
    let edits: [fn(&mut Receipt); 9] = [
        |it| it.record = receipt_of(1, 5).0.record,
        |it| it.entry_header.extend([0x18, 9]),
        |it| it.index = 3,
        |it| it.index = u32::MAX,
        |it| it.count = 0,
        |it| it.proof[0][0] ^= 1,
        |it| it.proof.push(vec![0; 32]),
        |it| it.proof.clear(),
        |it| it.signature[0] ^= 1,
    ];
    for edit in edits {
        let (mut receipt, key) = receipt_of(2, 5);
        edit(&mut receipt);
        assert_eq!(refusal(receipt::verify(&receipt, &key)).rule(), "receipt");
    }
    assert_eq!(refusal(receipt::verify(&receipt_of(2, 5).0, &[])).rule(), "receipt");
}

/// The receipt, and the key that verifies it.
fn receipt_of(index: usize, count: usize) -> (Receipt, Vec<u8>) {
    let record = |index| {
        let (rule, policy_hash) = (format!("rule{index}"), vec![0; 32]);
        let body = record::Body::Operation(Operation { rule, policy_hash, ..Default::default() });
        Record { body: Some(body), ..Default::default() }.encode_to_vec()
    };
    let encoded: Vec<_> = (0..count).map(record).collect();
    let records = Records::new(&encoded);
    let header = EntryHeader { records_root: records.root().0.into(), ..Default::default() };
    let (header, key) = (header.encode_to_vec(), Ed25519KeyPair::generate().unwrap());
    let signature = key.sign(&signed_hash(&header).0);
    (records.receipt(index, &header, signature.as_ref()).unwrap(), key.public_key().as_ref().into())
}
