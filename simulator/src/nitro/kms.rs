//! A KMS whose key policy allows only `GenerateDataKey` and `Decrypt`, and only to attested images.

use std::sync::Arc;

use aws_lc_rs::aead::{AES_256_GCM, Aad, NONCE_LEN, Nonce, RandomizedNonceKey};
use axum::Router;
use axum::body::Bytes;
use axum::extract::State as Shared;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::http::request::Parts;
use axum::response::IntoResponse;
use axum::routing::post;
use base64::prelude::{BASE64_STANDARD, Engine};
use kcs_attestation::{Expectations, Platform, claimed_time, inspect};
use kcs_formats::Digest;
use serde_json::{Value, json};

use super::cloud::State;
use super::{Account, KeyPolicy, envelope, nsm, sigv4};
use crate::{files, random};

const JSON: &str = "application/x-amz-json-1.1";
const MAX_DOCUMENT_AGE_SECONDS: u64 = 300;

/// The name of an exception.
type Exception = &'static str;
const DENIED: Exception = "AccessDeniedException";
const INVALID: Exception = "ValidationException";
const INTERNAL: Exception = "KMSInternalException";
const UNREADABLE: Exception = "InvalidCiphertextException";

pub(super) fn routes(state: Arc<State>) -> Router {
    Router::new().route("/", post(serve)).with_state(state)
}

async fn serve(Shared(state): Shared<Arc<State>>, head: Parts, body: Bytes) -> impl IntoResponse {
    let (status, reply) = match answer(&state, &head, &body) {
        Ok(reply) => (StatusCode::OK, reply),
        Err(INTERNAL) => (StatusCode::INTERNAL_SERVER_ERROR, json!({"__type": INTERNAL})),
        Err(exception) => (StatusCode::BAD_REQUEST, json!({"__type": exception})),
    };
    (status, [(CONTENT_TYPE, JSON)], reply.to_string())
}

fn answer(state: &State, head: &Parts, body: &[u8]) -> Result<Value, Exception> {
    arrive(state)?;
    sigv4::check(state, head, body)?;
    let request = serde_json::from_slice(body).ok();
    let request = request.filter(|_| sigv4::header(head, "content-type") == Some(JSON));
    act(state, sigv4::header(head, "x-amz-target"), &request.ok_or("SerializationException")?)
}

/// Counts the request, and lets the faults that a test asked for happen.
fn arrive(state: &State) -> Result<(), Exception> {
    let mut changing = state.changing();
    changing.kms_requests += 1;
    if let Some(left) = changing.throttled.checked_sub(1) {
        changing.throttled = left;
        return Err("ThrottlingException");
    }
    if let Some(left) = changing.expiring.checked_sub(1) {
        changing.expiring = left;
        changing.generation += 1;
    }
    Ok(())
}

fn act(state: &State, target: Option<&str>, request: &Value) -> Result<Value, Exception> {
    let arn = text(request, "/KeyId")?;
    let id = arn.rsplit_once('/').and_then(|(_, id)| Account::key_arn(id).ok());
    id.filter(|known| known.to_string() == arn).ok_or("NotFoundException")?;
    let key = Key::named(arn, &state.account, request)?;

    let (recipient, plaintext, blob) = match target {
        Some("TrentService.GenerateDataKey") => {
            let recipient = attested_recipient(state, request)?;
            if text(request, "/KeySpec")? != "AES_256" {
                return Err(INVALID);
            }
            let plaintext = random::<32>().map_err(|_| INTERNAL)?.to_vec();
            let blob = BASE64_STANDARD.encode(key.wrap(plaintext.clone())?);
            (recipient, plaintext, Some(blob))
        }
        Some("TrentService.Decrypt") => {
            let recipient = attested_recipient(state, request)?;
            (recipient, key.unwrap(&bytes(request, "/CiphertextBlob")?)?, None)
        }
        _ => return Err(DENIED),
    };
    let envelope = envelope::seal(&recipient, plaintext).map_err(|_| INVALID)?;
    Ok(json!({
        "KeyId": arn,
        "CiphertextBlob": blob,
        "CiphertextForRecipient": BASE64_STANDARD.encode(envelope),
        "Plaintext": null,
    }))
}

/// The public key of an enclave that the key policy allows.
fn attested_recipient(state: &State, request: &Value) -> Result<Vec<u8>, Exception> {
    request.get("Recipient").ok_or(DENIED)?;
    if text(request, "/Recipient/KeyEncryptionAlgorithm")? != "RSAES_OAEP_SHA_256" {
        return Err(INVALID);
    }
    let document = bytes(request, "/Recipient/AttestationDocument")?;
    let now = state.clock.now().0;
    let mut expected = Expectations::default();
    expected.simulated_vendor_root = Some(state.account.vendor_root());
    // To KMS, debug mode is only a set of PCRs that a policy may or may not name.
    expected.allow_debug = true;
    let authentic = inspect(&document, &[], &expected, now);
    let recent =
        claimed_time(&document).is_some_and(|at| at.abs_diff(now) <= MAX_DOCUMENT_AGE_SECONDS);
    if !recent || !authentic.is_ok_and(|found| found.platform() == Platform::Nitro) {
        return Err(INVALID);
    }

    let policy: KeyPolicy = files::load(&state.account.key_policy).map_err(|_| DENIED)?;
    expected.measurements = policy.measurements;
    if expected.measurements.is_empty() || inspect(&document, &[], &expected, now).is_err() {
        return Err(DENIED);
    }
    nsm::public_key(&document).ok_or(INVALID)
}

/// One KMS key, with a request's encryption context. Like a real one, its blobs name it.
struct Key {
    name: [u8; 32],
    cipher: RandomizedNonceKey,
    context: String,
}

impl Key {
    fn named(arn: &str, account: &Account, request: &Value) -> Result<Self, Exception> {
        let secret = Digest::of_parts(arn, &[&account.keys.kms_secret.0]);
        let mut context = request.get("EncryptionContext").cloned().unwrap_or_default();
        context.sort_all_objects();
        Ok(Self {
            name: Digest::of(arn).0,
            cipher: RandomizedNonceKey::new(&AES_256_GCM, &secret.0).map_err(|_| INTERNAL)?,
            context: context.to_string(),
        })
    }

    fn wrap(&self, mut text: Vec<u8>) -> Result<Vec<u8>, Exception> {
        let nonce = self.cipher.seal_in_place_append_tag(Aad::from(&self.context), &mut text);
        Ok([&self.name[..], nonce.map_err(|_| INTERNAL)?.as_ref(), &text].concat())
    }

    fn unwrap(&self, blob: &[u8]) -> Result<Vec<u8>, Exception> {
        let rest = blob.strip_prefix(&self.name).ok_or("IncorrectKeyException")?;
        let (nonce, text) = rest.split_first_chunk::<NONCE_LEN>().ok_or(UNREADABLE)?;
        let mut text = text.to_vec();
        let text =
            self.cipher.open_in_place(Nonce::from(nonce), Aad::from(&self.context), &mut text);
        Ok(text.map_err(|_| UNREADABLE)?.to_vec())
    }
}

fn text<'a>(request: &'a Value, pointer: &str) -> Result<&'a str, Exception> {
    request.pointer(pointer).and_then(Value::as_str).ok_or(INVALID)
}

fn bytes(request: &Value, pointer: &str) -> Result<Vec<u8>, Exception> {
    BASE64_STANDARD.decode(text(request, pointer)?).map_err(|_| INVALID)
}

#[cfg(test)]
mod tests {
    use axum::http::Request;

    use super::*;
    use crate::SimulatedClock;

    fn state(folder: &tempfile::TempDir) -> State {
        let clock = SimulatedClock::open(&folder.path().join("clock")).unwrap();
        State::new(Account::open_or_create(folder.path()).unwrap(), clock).unwrap()
    }

    #[test]
    fn the_host_cannot_wrap_a_key_that_it_knows() {
        let folder = tempfile::tempdir().unwrap();
        let key_id = Account::key_arn("ours").unwrap().to_string();
        let request = json!({"KeyId": key_id, "KeySpec": "AES_256", "Plaintext": "AA=="});
        for action in ["Encrypt", "ReEncrypt", "GenerateDataKey", "Decrypt"] {
            let target = format!("TrentService.{action}");
            assert_eq!(act(&state(&folder), Some(&target), &request), Err(DENIED), "{action}");
        }
    }

    #[test]
    fn a_request_needs_the_roles_token_and_signature() {
        let folder = tempfile::tempdir().unwrap();
        let state = state(&folder);
        let (role, time) =
            (state.credentials(0), state.clock.now().to_string().replace(['-', ':'], ""));
        let authorization = format!(
            "AWS4-HMAC-SHA256 Credential={}/{time:.8}/simulated-1/kms/aws4_request, \
             SignedHeaders=host;x-amz-date;x-amz-security-token;x-amz-target, Signature={}",
            role.access_key_id,
            "00".repeat(32),
        );
        for (authorization, token, exception) in [
            ("", role.token.as_str(), "IncompleteSignatureException"),
            (&authorization, "another", "UnrecognizedClientException"),
            (&authorization, &role.token, "InvalidSignatureException"),
        ] {
            let request = Request::post("/")
                .header("authorization", authorization)
                .header("host", "127.0.0.1")
                .header("x-amz-date", &time)
                .header("x-amz-security-token", token)
                .header("x-amz-target", "TrentService.Decrypt");
            let (head, ()) = request.body(()).unwrap().into_parts();
            assert_eq!(answer(&state, &head, b"{}"), Err(exception));
        }
    }
}
