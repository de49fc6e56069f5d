//! Why a bundle was refused.

use std::fmt;

use kcs_formats::text::printable;

/// A fault in a bundle. It displays as `FILE:LINE: CAUSE (hint: HINT)`, safe to print on a terminal.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error {
    path: String,
    line: Option<usize>,
    cause: String,
    hint: Option<String>,
}

impl Error {
    const MAX_PART_CHARS: usize = 400;

    pub(crate) fn new(path: &str, line: Option<usize>, cause: impl fmt::Display) -> Self {
        Self { path: Self::part(path), line, cause: Self::part(cause), hint: None }
    }

    pub(crate) fn with_hint(self, hint: impl fmt::Display) -> Self {
        Self { hint: Some(Self::part(hint)), ..self }
    }

    fn part(text: impl fmt::Display) -> String {
        printable(&text.to_string(), Self::MAX_PART_CHARS)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.path)?;
        if let Some(line) = self.line {
            write!(f, ":{line}")?;
        }
        write!(f, ": {}", self.cause)?;
        if let Some(hint) = &self.hint {
            write!(f, " (hint: {hint})")?;
        }
        Ok(())
    }
}

impl std::error::Error for Error {}
