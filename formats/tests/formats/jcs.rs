use std::fs;

use kcs_formats::json::{self, Numbers};

use crate::vectors;

fn canonical(bytes: &[u8]) -> String {
    json::canonical(&json::parse("input", bytes, 1 << 20, Numbers::Any).unwrap()).unwrap()
}

#[test]
fn published_documents_canonicalise_to_the_published_bytes() {
    let Some(folder) = vectors::folder("jcs") else { return };
    let inputs = vectors::entries(&folder.join("input"));
    assert_eq!(inputs.len(), 6);
    for input in inputs {
        let output = folder.join("output").join(input.file_name().unwrap());
        assert_eq!(canonical(&fs::read(&input).unwrap()), fs::read_to_string(output).unwrap());
    }
}

#[test]
fn published_numbers_parse_and_print_as_in_ecmascript() {
    let Some(folder) = vectors::folder("jcs") else { return };
    let lines = fs::read_to_string(folder.join("numbers-1000.txt")).unwrap();
    assert_eq!(lines.lines().count(), 1000);
    for line in lines.lines() {
        let (bits, expected) = line.split_once(',').unwrap();
        let number = f64::from_bits(u64::from_str_radix(bits, 16).unwrap());
        assert_eq!(canonical(format!("{number:.17e}").as_bytes()), expected);
        assert_eq!(canonical(expected.as_bytes()), expected);
    }
}

#[test]
fn integers_past_the_safe_range_round_as_doubles_do() {
    let text = b"[9007199254740993,-9007199254740993,18446744073709551615]";
    assert_eq!(canonical(text), "[9007199254740992,-9007199254740992,18446744073709552000]");
}
