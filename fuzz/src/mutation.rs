//! Changes JSON as a tree, since most changes to its bytes only break the syntax.

use std::collections::BTreeMap;
use std::sync::Mutex;

use fastrand::Rng;
use libfuzzer_sys::fuzzer_mutate;
use serde_json::{Value, json};

/// A corpus soon holds mostly refusals, which never reach the properties of accepted inputs.
static ACCEPTED: Mutex<BTreeMap<&str, Vec<Vec<u8>>>> = Mutex::new(BTreeMap::new());
const MAX_ACCEPTED: usize = 128;

/// Keeps an input that `parser` accepted. The first half stay, so that the seeds are never lost.
pub(crate) fn remember(parser: &'static str, input: &[u8]) {
    let mut accepted = ACCEPTED.lock().unwrap();
    match accepted.entry(parser).or_default() {
        kept if kept.len() < MAX_ACCEPTED => kept.push(input.into()),
        kept => kept[fastrand::usize(MAX_ACCEPTED / 2..MAX_ACCEPTED)] = input.into(),
    }
}

/// Changes the `size` bytes at the start of `buffer`, and returns their new number.
pub fn mutate(buffer: &mut [u8], mut size: usize, max: usize, seed: u32) -> usize {
    let mut random = Rng::with_seed(seed.into());
    if random.u8(..6) == 0
        && let Some(kept) = random.choice(ACCEPTED.lock().unwrap().values())
        && let Some(input) = random.choice(kept).filter(|input| input.len() <= max)
    {
        size = input.len();
        buffer[..size].copy_from_slice(input);
    }
    if size > 1
        && random.u8(..8) > 0
        && let Some(mut root) = crate::value(&buffer[1..size])
    {
        let donor = pick(&mut root, &mut random).clone();
        change(pick(&mut root, &mut random), donor, &mut random);
        let body = crate::bytes(&root);
        if body.len() < max {
            buffer[1..=body.len()].copy_from_slice(&body);
            return body.len() + 1;
        }
    }
    fuzzer_mutate(buffer, size, max)
}

/// Any node, each as likely as another.
fn pick<'a>(root: &'a mut Value, random: &mut Rng) -> &'a mut Value {
    let mut left = random.usize(..count(root));
    let mut stack = vec![root];
    loop {
        let node = stack.pop().unwrap();
        match node {
            _ if left == 0 => return node,
            Value::Array(items) => stack.extend(items),
            Value::Object(members) => stack.extend(members.values_mut()),
            _ => {}
        }
        left -= 1;
    }
}

fn count(value: &Value) -> usize {
    1 + match value {
        Value::Array(items) => items.iter().map(count).sum(),
        Value::Object(members) => members.values().map(count).sum(),
        _ => 0,
    }
}

fn change(node: &mut Value, donor: Value, random: &mut Rng) {
    match (random.u8(..8), &mut *node) {
        (0, _) => *node = donor,
        (1, _) => *node = oddity(random),
        (2, Value::String(text)) => *text = text.repeat(random.usize(..40)),
        (3, Value::String(text)) => *text = random.choice(TEXTS).unwrap().to_owned(),
        (_, Value::String(text)) => *text = mutated(text),
        (2..5, Value::Number(number)) => {
            *node = number.as_i64().unwrap_or(0).wrapping_add(random.i64(-2..=2)).into();
        }
        (_, Value::Number(_)) => *node = edge(random).into(),
        (_, Value::Bool(flag)) => *flag = !*flag,
        (choice, Value::Array(items)) if !items.is_empty() => {
            let index = random.usize(..items.len());
            match choice {
                2 | 3 => drop(items.remove(index)),
                4 => items.swap(0, index),
                5 => items.extend(vec![items[index].clone(); random.usize(..40)]),
                6 => items.push(items[index].clone()),
                _ => items.push(donor),
            }
        }
        (choice, Value::Object(members)) if !members.is_empty() => {
            let name = random.choice(members.keys()).unwrap().clone();
            match (choice, donor) {
                (2..5, _) => drop(members.shift_remove(&name)),
                (5, Value::Object(others)) => members.extend(random.choice(others)),
                (_, donor) => drop(members.insert(mutated(&name), donor)),
            }
        }
        _ => *node = donor,
    }
}

/// libFuzzer's own mutations know the strings that the code has compared with.
fn mutated(text: &str) -> String {
    let mut buffer = text.as_bytes().to_vec();
    let max = text.len() + 32;
    buffer.resize(max, 0);
    let size = fuzzer_mutate(&mut buffer, text.len().max(1), max);
    String::from_utf8_lossy(&buffer[..size]).into_owned()
}

fn oddity(random: &mut Rng) -> Value {
    let values = [json!(null), json!(true), json!(-1), json!(0.5), json!(1e300), json!([[]])];
    let more = [json!([]), json!({}), json!(""), edge(random).into()];
    random.choice([&values[..], &more].concat()).unwrap()
}

/// Zero, a power of two, or the number just below one.
fn edge(random: &mut Rng) -> u64 {
    let bits = random.choice([0, 1, 8, 16, 31, 32, 38, 53, 63, 64]).unwrap();
    1u64.unbounded_shl(bits).wrapping_sub(random.u64(..2))
}

const TEXTS: [&str; 12] = [
    "0",
    "-0.00",
    "18446744073709551615",
    "99999999999999999999.9999",
    "JPY",
    "9999-12-31",
    "9999-12-31T23:59:60-23:59",
    "1970-01-01T00:00:00Z",
    "0000-01-01T00:00:00+23:59",
    "é\u{202e}\u{1b}[2J\n",
    "𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘𝔘",
    "https://[::1]:0/%",
];
