//! A JSON reader that leaves no room for two parties to read one text differently.

use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use serde_json::map::Entry;
use serde_json::{Map, Value};

use crate::refusal::check_size;
use crate::text::quoted;
use crate::{Code, Refusal};

/// The deepest nesting of arrays and objects.
pub const MAX_DEPTH: usize = 100;

/// The largest integer that every JSON reader holds exactly, 2^53 − 1.
pub const MAX_SAFE_INTEGER: u64 = (1 << 53) - 1;

/// Which numbers a document may hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Numbers {
    /// Only integers within [`MAX_SAFE_INTEGER`] of zero, whose hash is the same everywhere.
    SafeIntegers,
    /// Any finite number.
    Any,
}

/// Parses `bytes`, which a refusal calls `name`. Repeated members and lone surrogates are refused.
pub fn parse(
    name: &str,
    bytes: &[u8],
    max_bytes: usize,
    numbers: Numbers,
) -> Result<Value, Refusal> {
    check_size(name, bytes.len(), max_bytes)?;
    let cause = Cell::new((Code::Malformed, "json"));
    let reader = Reader { numbers, depth: 0, cause: &cause };
    let mut input = serde_json::Deserializer::from_slice(bytes);
    let value = reader.deserialize(&mut input).and_then(|value| input.end().map(|()| value));
    value.map_err(|error| {
        let (code, rule) = cause.get();
        Refusal::new(code, rule, format!("{name} is not acceptable JSON: {error}"))
    })
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    numbers: Numbers,
    depth: usize,
    /// Serde's errors carry only text, so the code and rule travel beside them.
    cause: &'a Cell<(Code, &'static str)>,
}

impl Reader<'_> {
    fn nested<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == MAX_DEPTH {
            return Err(self.refuse(
                Code::TooLarge,
                "depth",
                format!("nested more than {MAX_DEPTH} deep"),
            ));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }

    fn number<E: de::Error>(self, value: Value, is_safe_integer: bool) -> Result<Value, E> {
        if self.numbers == Numbers::SafeIntegers && !is_safe_integer {
            let why =
                format!("{value} is a float or beyond 2^53 - 1; only plain integers are allowed");
            return Err(self.refuse(Code::Malformed, "number", why));
        }
        Ok(value)
    }

    fn refuse<E: de::Error>(self, code: Code, rule: &'static str, why: String) -> E {
        self.cause.set((code, rule));
        E::custom(why)
    }
}

impl<'de> DeserializeSeed<'de> for Reader<'_> {
    type Value = Value;

    fn deserialize<D: de::Deserializer<'de>>(self, input: D) -> Result<Value, D::Error> {
        input.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Reader<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_str<E>(self, value: &str) -> Result<Value, E> {
        Ok(value.into())
    }

    fn visit_u64<E: de::Error>(self, value: u64) -> Result<Value, E> {
        self.number(value.into(), value <= MAX_SAFE_INTEGER)
    }

    fn visit_i64<E: de::Error>(self, value: i64) -> Result<Value, E> {
        self.number(value.into(), value.unsigned_abs() <= MAX_SAFE_INTEGER)
    }

    fn visit_f64<E: de::Error>(self, value: f64) -> Result<Value, E> {
        self.number(value.into(), false)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let reader = self.nested()?;
        let mut items = Vec::new();
        while let Some(item) = input.next_element_seed(reader)? {
            items.push(item);
        }
        Ok(items.into())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut input: A) -> Result<Value, A::Error> {
        let reader = self.nested()?;
        let mut members = Map::new();
        while let Some(name) = input.next_key::<String>()? {
            match members.entry(name) {
                Entry::Vacant(member) => _ = member.insert(input.next_value_seed(reader)?),
                Entry::Occupied(member) => {
                    let why = format!("duplicate key {}", quoted(member.key()));
                    return Err(self.refuse(Code::Malformed, "duplicate_key", why));
                }
            }
        }
        Ok(members.into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn rule(text: &str) -> String {
        let refusal = parse("input", text.as_bytes(), 1000, Numbers::SafeIntegers).unwrap_err();
        refusal.rule().to_owned()
    }

    #[test]
    fn each_ambiguity_is_refused_by_name() {
        assert_eq!(rule(r#"{"a":{"b":1,"\u0062":2}}"#), "duplicate_key");
        for number in
            ["1.0", "1e2", "-0", "9007199254740992", "-9007199254740992", "99999999999999999999"]
        {
            assert_eq!(rule(number), "number", "{number}");
        }
        for text in ["", "{} {}", r#""\ud800""#, "[1,]", "NaN", "1e999"] {
            assert_eq!(rule(text), "json", "{text}");
        }
        assert_eq!(rule(&"[".repeat(MAX_DEPTH + 1)), "depth");
        assert_eq!(rule(&" ".repeat(1001)), "size");
    }

    #[test]
    fn the_limits_themselves_are_allowed() {
        let text = format!("{}9007199254740991{}", "[".repeat(MAX_DEPTH), "]".repeat(MAX_DEPTH));
        let value = parse("input", text.as_bytes(), text.len(), Numbers::SafeIntegers).unwrap();
        assert_eq!(value.to_string(), text);
    }
}
