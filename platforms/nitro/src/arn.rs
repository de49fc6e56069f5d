//! The full name of a KMS key.

use std::fmt;
use std::str::FromStr;

use kcs_formats::text::quoted;

const MAX_BYTES: usize = 256;

/// The ARN of a KMS key. It is never an alias, which could be pointed at another key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KeyArn {
    text: String,
    region: String,
}

impl KeyArn {
    /// The `host:port` of the KMS that holds this key, for the host's allow-list.
    pub fn endpoint(&self) -> String {
        format!("{}:443", self.host())
    }

    pub(crate) fn host(&self) -> String {
        format!("kms.{}.amazonaws.com", self.region)
    }

    pub(crate) fn region(&self) -> &str {
        &self.region
    }
}

impl FromStr for KeyArn {
    type Err = InvalidKeyArn;

    fn from_str(text: &str) -> Result<Self, InvalidKeyArn> {
        let is_name = |name: &str| {
            let allowed = |byte| matches!(byte, b'a'..=b'z' | b'0'..=b'9' | b'-');
            !name.is_empty() && name.bytes().all(allowed)
        };
        match text.split(':').collect::<Vec<_>>()[..] {
            ["arn", "aws" | "aws-us-gov", "kms", region, account, key]
                if text.len() <= MAX_BYTES
                    && is_name(region)
                    && account.len() == 12
                    && account.bytes().all(|byte| byte.is_ascii_digit())
                    && key.strip_prefix("key/").is_some_and(is_name)
 // A replica of a multi-Region key has the same secret under another policy.
 && !key.starts_with("key/mrk-") =>
            {
                Ok(Self { text: text.to_owned(), region: region.to_owned() })
            }
            _ => Err(InvalidKeyArn(quoted(text))),
        }
    }
}

impl fmt::Display for KeyArn {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

/// Text that is no [`KeyArn`].
#[derive(Debug, thiserror::Error)]
#[error(
    "expected arn:aws:kms:REGION:ACCOUNT:key/ID (or aws-us-gov), not an alias, a bare id or a \
     multi-Region key; found {0}"
)]
pub struct InvalidKeyArn(String);

#[cfg(test)]
mod tests {
    use super::*;

    const ARN: &str = "arn:aws:kms:eu-west-1:111122223333:key/12ab";

    #[test]
    fn the_region_picks_the_endpoint() {
        let arn: KeyArn = ARN.parse().unwrap();
        assert_eq!(arn.endpoint(), "kms.eu-west-1.amazonaws.com:443");
        assert_eq!(arn.to_string(), ARN);
    }

    #[test]
    fn only_the_full_name_of_a_key_is_accepted() {
        for (from, to) in [
            ("key/", "alias/"),
            ("key/", "key/mrk-"),
            ("arn:aws:kms:eu-west-1:111122223333:key/", ""),
            ("12ab", ""),
            ("12ab", &"a".repeat(MAX_BYTES)),
            ("eu-west-1", "example.org/"),
            ("eu-west-1", ""),
            ("3333", "333x"),
            ("aws", "aws-cn"),
        ] {
            let error = ARN.replace(from, to).parse::<KeyArn>().unwrap_err();
            assert!(error.to_string().contains("not an alias"), "{error}");
        }
    }
}
