//! Random damage, before and after signing.

use kcs_formats::Code;
use serde_json::{Value, json};

use crate::vi_fixture::*;

#[test]
fn no_change_to_a_credentials_text_is_accepted() {
    let mut random = fastrand::Rng::with_seed(3);
    let fixture = Fixture::february();
    let (l1, l2) = fixture.credentials();
    for _ in 0..1000 {
        let mut texts = [l1.clone(), l2.clone()];
        let text = &mut texts[random.usize(..2)];
        let at = random.usize(..text.len());
        text.replace_range(at..=at, ["", "~", ".", "A", "_", "=", "é", "\0"][random.usize(..8)]);
        let is_intact = texts[0] == l1 && texts[1] == l2;
        assert_eq!(fixture.permit_with(&texts[0], &texts[1]).is_ok(), is_intact, "{texts:?}");
    }
}

#[test]
fn no_signed_value_causes_a_panic_or_a_fault() {
    let mut random = fastrand::Rng::with_seed(4);
    let mut fixture = Fixture::february().recurring();
    let original = fixture.parts.clone();
    let mut paths = Vec::new();
    collect_paths(&original, "", &mut paths);
    paths.retain(|path| path.matches('/').count() > 1 && !path.ends_with("/checkout"));
    let values = json!([
        null, true, -1, 0, 1.5, u64::MAX, "", "9999-12-31", "0000-01-01", "\u{202e}", [], [[]], {},
        {"...": 1}, {"...": hash("absent")}, {"disclosed": null}, {"disclosed": {"...": hash("")}},
    ]);
    let values = values.as_array().unwrap();
    for _ in 0..1500 {
        let (path, value) = (random.choice(&paths).unwrap(), random.choice(values).unwrap());
        fixture.parts = original.clone();
        fixture = fixture.with(path, value.clone());
        match fixture.permit() {
            Ok(permit) => assert!(fixture.pay(&permit).l3a.is_ascii()),
            Err(refusal) => assert_ne!(refusal.code(), Code::Internal, "{path} = {value}"),
        }
    }
}

fn collect_paths(value: &Value, path: &str, paths: &mut Vec<String>) {
    paths.push(path.to_owned());
    for (index, item) in value.as_array().into_iter().flatten().enumerate() {
        collect_paths(item, &format!("{path}/{index}"), paths);
    }
    for (name, member) in value.as_object().into_iter().flatten() {
        collect_paths(member, &format!("{path}/{name}"), paths);
    }
}
