//! Checks Signature Version 4 from the request as it arrived. It shares no code with the signer.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac::{self, HMAC_SHA256, Key};
use axum::http::request::Parts;
use kcs_formats::UnixTime;

use super::REGION;
use super::cloud::State;

const MAX_SKEW_SECONDS: u64 = 300;
const MUST_BE_SIGNED: [&str; 4] = ["host", "x-amz-date", "x-amz-security-token", "x-amz-target"];

/// Fails with the name of the exception.
pub(super) fn check(state: &State, request: &Parts, body: &[u8]) -> Result<(), &'static str> {
    let claim = Claim::parse(request).ok_or("IncompleteSignatureException")?;
    let current = state.changing().generation;
    let mut issued = (0..=current).map(|generation| (generation, state.credentials(generation)));
    let (generation, credentials) = issued
        .find(|(_, it)| it.access_key_id == claim.access_key_id && it.token == claim.token)
        .ok_or("UnrecognizedClientException")?;

    let timely = claim.time.0.abs_diff(state.clock.now().0) <= MAX_SKEW_SECONDS;
    if !timely || claim.verify(request, body, &credentials.secret_access_key).is_none() {
        return Err("InvalidSignatureException");
    }
    if generation < current { Err("ExpiredTokenException") } else { Ok(()) }
}

struct Claim<'a> {
    access_key_id: &'a str,
    scope: &'a str,
    signed_headers: &'a str,
    signature: Vec<u8>,
    token: &'a str,
    timestamp: &'a str,
    time: UnixTime,
}

impl<'a> Claim<'a> {
    fn parse(request: &'a Parts) -> Option<Self> {
        let parts = header(request, "authorization")?.strip_prefix("AWS4-HMAC-SHA256 ")?;
        let part = |name| parts.split(',').find_map(|part| part.trim().strip_prefix(name));
        let (access_key_id, scope) = part("Credential=")?.split_once('/')?;
        let signed_headers = part("SignedHeaders=")?;
        let names: Vec<_> = signed_headers.split(';').collect();
        if !names.is_sorted() || !MUST_BE_SIGNED.iter().all(|name| names.contains(name)) {
            return None;
        }

        let timestamp = header(request, "x-amz-date")?;
        let [year, month, day_and_hour, minute, second] =
            [0..4, 4..6, 6..11, 11..13, 13..16].map(|range| timestamp.get(range));
        let time = format!("{}-{}-{}:{}:{}", year?, month?, day_and_hour?, minute?, second?);
        Some(Self {
            access_key_id,
            scope,
            signed_headers,
            signature: hex::decode(part("Signature=")?).ok()?,
            token: header(request, "x-amz-security-token")?,
            timestamp,
            time: UnixTime::from_rfc3339(&time)?,
        })
    }

    fn verify(&self, request: &Parts, body: &[u8], secret: &str) -> Option<()> {
        let (day, uri) = (self.timestamp.get(..8)?, &request.uri);
        let scope = [day, REGION, "kms", "aws4_request"];
        if self.scope != scope.join("/") {
            return None;
        }
        let mut lines = [request.method.as_str(), uri.path(), uri.query().unwrap_or_default()]
            .map(String::from)
            .to_vec();
        for name in self.signed_headers.split(';') {
            lines.push(format!("{name}:{}", header(request, name)?.trim()));
        }
        lines.extend([String::new(), self.signed_headers.into(), sha256(body)]);
        let canonical = sha256(lines.join("\n").as_bytes());

        let mut key = format!("AWS4{secret}").into_bytes();
        for step in scope {
            key = hmac::sign(&Key::new(HMAC_SHA256, &key), step.as_bytes()).as_ref().to_vec();
        }
        let signed = ["AWS4-HMAC-SHA256", self.timestamp, self.scope, &canonical].join("\n");
        hmac::verify(&Key::new(HMAC_SHA256, &key), signed.as_bytes(), &self.signature).ok()
    }
}

pub(super) fn header<'a>(request: &'a Parts, name: &str) -> Option<&'a str> {
    request.headers.get(name)?.to_str().ok()
}

fn sha256(bytes: &[u8]) -> String {
    hex::encode(digest(&SHA256, bytes))
}
