//! One file of a bundle, and errors that point into it.

use std::fmt::Display;

use serde::de::DeserializeOwned;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::Error;

#[derive(Clone, Copy)]
pub(crate) struct Source<'a> {
    pub(crate) path: &'a str,
    pub(crate) text: &'a str,
}

impl Source<'_> {
    pub(crate) fn toml<T: DeserializeOwned>(self) -> Result<T, Error> {
        let locate = |error: toml::de::Error| match error.span() {
            Some(span) => self.error_at(span.start, error.message()),
            None => self.error(error.message()),
        };
        let root = DeTable::parse(self.text).map_err(locate)?;
        let mut values = root.get_ref().values();
        if let Some(offset) = values.find_map(|value| too_deep(value, MAX_TOML_DEPTH)) {
            let cause = format!("values are nested more than {MAX_TOML_DEPTH} deep");
            return Err(self.error_at(offset, cause));
        }
        T::deserialize(toml::Deserializer::from(root)).map_err(locate)
    }

    /// Converts a TOML value, or reports `rule` at its line.
    pub(crate) fn convert<T, U>(
        self,
        value: &Spanned<T>,
        rule: impl Display,
        convert: impl FnOnce(&T) -> Option<U>,
    ) -> Result<U, Error> {
        convert(value.get_ref()).ok_or_else(|| self.error_at(value.span().start, rule))
    }

    /// Takes a TOML string that passes `is_valid`, or reports `rule` at its line.
    pub(crate) fn string(
        self,
        value: &Spanned<String>,
        rule: impl Display,
        is_valid: impl FnOnce(&str) -> bool,
    ) -> Result<String, Error> {
        self.convert(value, rule, |text| is_valid(text).then(|| text.clone()))
    }

    /// An error about the whole file.
    pub(crate) fn error(self, cause: impl Display) -> Error {
        Error::new(self.path, None, cause)
    }

    /// An error on the line that holds the byte at `offset`.
    pub(crate) fn error_at(self, offset: usize, cause: impl Display) -> Error {
        let line = 1 + self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count();
        Error::new(self.path, Some(line), cause)
    }

    /// An error on the line where `pattern` appears after `skipped` earlier times.
    pub(crate) fn error_at_match(
        self,
        pattern: &str,
        skipped: usize,
        cause: impl Display,
    ) -> Error {
        match self.text.match_indices(pattern).nth(skipped) {
            Some((offset, _)) => self.error_at(offset, cause),
            None => self.error(cause),
        }
    }
}

/// Where `value` first goes more than `levels` deep.
fn too_deep(value: &Spanned<DeValue<'_>>, levels: usize) -> Option<usize> {
    let Some(levels) = levels.checked_sub(1) else { return Some(value.span().start) };
    match value.get_ref() {
        DeValue::Array(items) => items.iter().find_map(|item| too_deep(item, levels)),
        DeValue::Table(table) => table.values().find_map(|member| too_deep(member, levels)),
        _ => None,
    }
}

/// The parser bounds braces and dotted keys separately. Together they reach thousands of levels,
/// which is more than serde can recurse through.
const MAX_TOML_DEPTH: usize = 16;
