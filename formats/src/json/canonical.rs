//! Canonical JSON (RFC 8785).

use serde::{Serialize, Serializer, ser};

use super::{MAX_SAFE_INTEGER, Value};
use crate::{Code, Digest, Refusal};

/// The JCS form of `value`.
pub fn canonical(value: &Value) -> Result<String, Refusal> {
    serde_json::to_string(&Plain(value))
        .or_else(|_| serde_json_canonicalizer::to_string(value))
        .map_err(|_| Refusal::new(Code::Internal, "jcs", "a JSON value has no canonical form"))
}

/// The hash of the JCS form of `value`.
pub fn hash(value: &Value) -> Result<Digest, Refusal> {
    canonical(value).map(Digest::of)
}

/// With only safe integers and ASCII names, JCS is serde_json's own form with the members sorted,
/// which is several times quicker to write. Any other value fails.
struct Plain<'a>(&'a Value);

impl Serialize for Plain<'_> {
    fn serialize<S: Serializer>(&self, output: S) -> Result<S::Ok, S::Error> {
        let is_safe = |number: i64| number.unsigned_abs() <= MAX_SAFE_INTEGER;
        match self.0 {
            Value::Null | Value::Bool(_) | Value::String(_) => self.0.serialize(output),
            Value::Number(number) if number.as_i64().is_some_and(is_safe) => {
                number.serialize(output)
            }
            Value::Array(items) => output.collect_seq(items.iter().map(Plain)),
            Value::Object(members) if members.keys().all(|name| name.is_ascii()) => {
                let mut members: Vec<_> =
                    members.iter().map(|(name, it)| (name, Plain(it))).collect();
                members.sort_unstable_by_key(|&(name, _)| name);
                output.collect_map(members)
            }
            Value::Number(_) | Value::Object(_) => Err(ser::Error::custom("not plain")),
        }
    }
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;
    use serde_json::json;

    use super::*;

    fn text(random: &mut Rng) -> String {
        let odd = ['\u{80}', '\u{2028}', '\u{fb33}', '\u{1f600}'];
        let mut letter = || match random.u8(..8) {
            0 => odd[random.usize(..odd.len())],
            _ => random.char('\0'..='\x7f'),
        };
        [letter(), letter(), letter()][..random.usize(..=3)].iter().collect()
    }

    fn value(random: &mut Rng, depth: u8) -> Value {
        let (count, near_limit) = (random.u8(..5), (1 << 53) + random.i64(-2..=2));
        match random.u8(..if depth == 0 { 6 } else { 12 }) {
            0 => [json!(null), json!(true), json!(1e21), json!(-0.0), json!(2.0)][count as usize]
                .clone(),
            1 => json!(if random.bool() { near_limit } else { -near_limit }),
            2 | 3 => json!(random.i32(..)),
            4 | 5 => json!(text(random)),
            6 | 7 => (0..count).map(|_| value(random, depth - 1)).collect(),
            _ => (0..count).map(|_| (text(random), value(random, depth - 1))).collect(),
        }
    }

    #[test]
    fn the_quick_way_gives_what_the_library_does() {
        let (mut random, mut quick) = (Rng::with_seed(1), 0);
        for value in (0..5000).map(|_| value(&mut random, 2)) {
            assert_eq!(
                canonical(&value).unwrap(),
                serde_json_canonicalizer::to_string(&value).unwrap()
            );
            quick += u32::from(serde_json::to_string(&Plain(&value)).is_ok());
        }
        assert!((1000..4000).contains(&quick), "{quick}");
    }
}
