//! Which files make a bundle, and its hash.

use kcs_formats::Digest;
use kcs_policies::{Bundle, MAX_BUNDLE_BYTES, is_bundle_file};

use crate::support::{CA, assert_refused, bundle, files};

#[test]
fn the_hash_is_that_of_the_files_as_canonical_json() {
    let mut files = files(&[]);
    files.retain(|path, _| !path.contains('/'));
    let json = r#"{"policy.toml":"version = 1\n","rules.cedar":"@id(\"all\") permit (principal, action, resource);\n"}"#;
    assert_eq!(Bundle::parse(files).unwrap().hash(), Digest::of(json));
}

#[test]
fn a_byte_order_mark_and_line_endings_change_nothing() {
    let plain = bundle(&[]);
    for ending in ["\r\n", "\r"] {
        let mut files = files(&[]);
        for text in files.values_mut() {
            *text = format!("\u{FEFF}{}", text.replace('\n', ending));
        }
        let saved = Bundle::parse(files).unwrap();
        assert_eq!((saved.hash(), saved.files()), (plain.hash(), plain.files()));
    }
}

#[test]
fn the_normalised_files_parse_to_the_same_hash() {
    let first = bundle(&[("policy.toml", "\u{FEFF}\u{FEFF}version = 1\r\r\n")]);
    assert_eq!(Bundle::parse(first.files().clone()).unwrap().hash(), first.hash());
}

#[test]
fn a_loader_skips_hidden_and_unrelated_files() {
    for path in ["policy.toml", "a.cedar", "A.CEDAR", "trust/ca.pem", "trust/keys.json"] {
        assert!(is_bundle_file(path), "{path}");
    }
    for path in ["README.md", "a.cedar~", ".a.cedar", ".git/x.json", "tenants/._a.toml", "toml"] {
        assert!(!is_bundle_file(path), "{path}");
    }
}

#[test]
fn a_path_that_no_loader_gives_is_refused() {
    for path in ["/a.cedar", "../a.cedar", "a//b.pem", "tenants\\a.toml", "README.md", ""] {
        assert_refused(path, "", None, "a path must be relative");
    }
}

#[test]
fn a_file_without_effect_is_refused() {
    for path in ["more/a.cedar", "A.CEDAR", "tenant/a.toml", "tenants/a/b.toml", "spare.pem"] {
        assert_refused(path, CA, None, "nothing in the bundle uses this file");
    }
}

#[test]
fn a_bundle_needs_settings_and_rules() {
    for (path, error) in [
        ("policy.toml", "policy.toml: the file is missing"),
        ("rules.cedar", "*.cedar: the bundle has no rules"),
    ] {
        let mut files = files(&[]);
        files.remove(path);
        assert!(Bundle::parse(files).unwrap_err().to_string().starts_with(error));
    }
}

#[test]
fn the_size_is_bounded() {
    let used: usize = files(&[]).iter().map(|(path, text)| path.len() + text.len()).sum();
    let padded = |extra| format!("version = 1\n{}", " ".repeat(MAX_BUNDLE_BYTES - used + extra));
    bundle(&[("policy.toml", &padded(0))]);
    let error = Bundle::parse(files(&[("policy.toml", &padded(1))])).unwrap_err();
    assert!(error.to_string().contains("over 1048576 bytes"), "{error}");
}

#[test]
fn an_error_cannot_drive_a_terminal() {
    assert_refused("policy.toml", "version = 1\n\"\\u001b[2J\" = 1", Some(2), "`\\u{1b}[2J`");
}
