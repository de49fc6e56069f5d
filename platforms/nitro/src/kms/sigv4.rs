//! AWS Signature Version 4, for the one shape of request that KMS takes.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use hyper::Request;
use hyper::header::AUTHORIZATION;
use kcs_formats::UnixTime;
use zeroize::Zeroizing;

use crate::egress::Credentials;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";

pub(super) struct Call<'a> {
    pub(super) host: &'a str,
    pub(super) region: &'a str,
    pub(super) action: &'a str,
    pub(super) body: &'a str,
    pub(super) time: UnixTime,
}

impl Call<'_> {
    /// Fails if the host's credentials hold what a header may not, such as a line break.
    pub(super) fn signed_by(&self, signer: &Credentials) -> hyper::http::Result<Request<String>> {
        let time = self.time.to_string().replace(['-', ':'], "");
        let target = format!("TrentService.{}", self.action);
        // In the order of their names, as they are signed.
        let headers = [
            ("content-type", "application/x-amz-json-1.1"),
            ("host", self.host),
            ("x-amz-date", &time),
            ("x-amz-security-token", &signer.token),
            ("x-amz-target", &target),
        ];
        let names = headers.map(|(name, _)| name).join(";");
        let lines = headers.map(|(name, value)| format!("{name}:{value}\n")).concat();
        let canonical = format!("POST\n/\n\n{lines}\n{names}\n{}", hash(self.body));

        let day = time.split('T').next().unwrap_or_default();
        let scope = format!("{day}/{}/kms/aws4_request", self.region);
        let signed = format!("{ALGORITHM}\n{time}\n{scope}\n{}", hash(&canonical));
        let secret = Zeroizing::new(format!("AWS4{}", signer.secret_access_key));
        let key =
            scope.split('/').fold(hmac::Key::new(HMAC_SHA256, secret.as_bytes()), |key, part| {
                hmac::Key::new(HMAC_SHA256, hmac::sign(&key, part.as_bytes()).as_ref())
            });
        let authorization = format!(
            "{ALGORITHM} Credential={}/{scope}, SignedHeaders={names}, Signature={}",
            signer.access_key_id,
            hex::encode(hmac::sign(&key, signed.as_bytes())),
        );

        let request = Request::post("/").header(AUTHORIZATION, authorization);
        let request =
            headers.iter().fold(request, |request, &(name, value)| request.header(name, value));
        request.body(self.body.to_owned())
    }
}

fn hash(text: &str) -> String {
    hex::encode(digest(&SHA256, text.as_bytes()))
}

#[cfg(test)]
mod tests {
    use super::*;

    const CALL: Call<'_> = Call {
        host: "kms.eu-west-1.amazonaws.com",
        region: "eu-west-1",
        action: "Decrypt",
        body: r#"{"KeyId":"k"}"#,
        time: UnixTime(1_800_000_000),
    };

    fn credentials(token: &str) -> Credentials {
        let (access_key_id, secret_access_key) = ("ASIATEST".into(), "se/cr+et".into());
        Credentials { access_key_id, secret_access_key, token: token.into() }
    }

    #[test]
    fn the_signature_is_the_one_that_botocore_makes() {
        let request = CALL.signed_by(&credentials("to/ken==")).unwrap();
        assert_eq!(
            request.headers()[AUTHORIZATION],
            "AWS4-HMAC-SHA256 Credential=ASIATEST/20270115/eu-west-1/kms/aws4_request, \
             SignedHeaders=content-type;host;x-amz-date;x-amz-security-token;x-amz-target, \
             Signature=5fa8f7f766d81bd0075b46dbd97dd8381b585ce3da220c438bb2767bc662e09f"
        );
    }

    #[test]
    fn credentials_cannot_add_to_the_request() {
        assert!(CALL.signed_by(&credentials("token\r\nx-amz-target: other")).is_err());
    }
}
