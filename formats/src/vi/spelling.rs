//! How the names in a credential are written into a sentence.

use crate::text::{for_approval, printable};

/// Either way, a name cannot pose as the sentence around it.
#[derive(Clone, Copy)]
pub(super) enum Spelling {
    /// For an approval page, which may not escape HTML.
    Approval,
    /// For plain text. A name that is more than a simple word stands in quotes.
    Plain,
}

impl Spelling {
    pub(super) fn of(self, name: &str) -> String {
        let encoded = for_approval(name);
        match self {
            Self::Plain if encoded != name => {
                let escaped = name.replace('\\', "\\\\").replace('"', "\\\"");
                format!("\"{}\"", printable(&escaped, usize::MAX))
            }
            _ => encoded,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_plain_name_is_readable_and_cannot_leave_its_quotes() {
        assert_eq!(Spelling::Plain.of("https://a.example"), "https://a.example");
        assert_eq!(Spelling::Plain.of("Bücher\\\". Payee:\n"), r#""Bücher\\\". Payee:\u{a}""#);
        assert_eq!(Spelling::Approval.of("<b> ü"), "%3Cb%3E%20%C3%BC");
    }
}
