//! Writing SD-JWTs that the reference verifier accepts.

use std::collections::BTreeSet;
use std::fmt::Write;

use serde_json::json;

use super::sd_jwt::REFERENCE;
use crate::jose::Unsigned;
use crate::json::Value;
use crate::{Digest, Refusal, base64url};

/// Collects the disclosures of an SD-JWT while its claims are put together.
pub(super) struct Draft<'a> {
    salts: &'a mut dyn FnMut() -> [u8; 16],
    /// Each disclosure, followed by `~`.
    disclosures: String,
}

impl<'a> Draft<'a> {
    pub(super) fn new(salts: &'a mut dyn FnMut() -> [u8; 16]) -> Self {
        Self { salts, disclosures: String::new() }
    }

    /// Moves `value` into a disclosure, and gives its digest.
    pub(super) fn conceal(&mut self, value: Value) -> Digest {
        let salt = base64url::encode((self.salts)());
        let text = base64url::encode(json!([salt, value]).to_string());
        self.disclosures.extend([&text, "~"]);
        Digest::of(text)
    }

    /// The digest of each disclosure, sorted so that their order tells nothing.
    pub(super) fn digests(&self) -> BTreeSet<String> {
        let texts = self.disclosures.split_terminator('~');
        texts.map(|text| Digest::of(text).to_base64url()).collect()
    }

    pub(super) fn finish<K>(self, header: &Value, claims: &Value) -> UnsignedSdJwt<K> {
        let jwt = Unsigned::new(&ascii_json(header), &ascii_json(claims));
        UnsignedSdJwt { jwt, disclosures: self.disclosures }
    }
}

/// An SD-JWT that awaits the signature of a key of kind `K`.
pub(super) struct UnsignedSdJwt<K> {
    jwt: Unsigned<K>,
    disclosures: String,
}

impl<K> UnsignedSdJwt<K> {
    pub(super) fn sign(
        self,
        signer: impl FnOnce(Unsigned<K>) -> Result<String, Refusal>,
    ) -> Result<String, Refusal> {
        Ok(format!("{}~{}", signer(self.jwt)?, self.disclosures))
    }
}

/// `{"...": digest}`.
pub(super) fn reference(digest: Digest) -> Value {
    json!({ REFERENCE: digest.to_base64url() })
}

/// `value` as Python prints it. The reference verifier checks a signature against JSON that it
/// has parsed and printed again, so no other spelling verifies there.
fn ascii_json(value: &Value) -> String {
    let mut out = String::new();
    for c in value.to_string().chars() {
        if c <= '~' {
            out.push(c);
            continue;
        }
        for unit in c.encode_utf16(&mut [0; 2]) {
            let _ = write!(out, "\\u{unit:04x}");
        }
    }
    out
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_is_spelled_as_python_spells_it() {
        let value = json!({"é": ["/\"\\\u{8}\u{c}\n\r\t\u{1f}~\u{7f}東😀", i64::MAX]});
        assert_eq!(
            ascii_json(&value),
            r#"{"\u00e9":["/\"\\\b\f\n\r\t\u001f~\u007f\u6771\ud83d\ude00",9223372036854775807]}"#
        );
    }
}
