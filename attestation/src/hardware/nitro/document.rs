//! Parses an attestation document: a COSE_Sign1 (RFC 9052) around a CBOR map.

use std::collections::BTreeMap;
use std::fmt::Display;

use ciborium::Value;

use crate::Error;

const COSE_SIGN1_TAG: u64 = 18;
/// The protected header `{1: -35}`.
const ES384_HEADER: [u8; 4] = [0xa1, 0x01, 0x38, 0x22];

const MAX_DEPTH: usize = 16;
const MAX_PAYLOAD_BYTES: usize = 16 * 1024;
const MAX_FIELD_BYTES: usize = 1024;
const MAX_CAS: usize = 8;
const PCR_COUNT: u8 = 32;

/// A well-formed document, not yet trusted.
pub(in crate::hardware) struct Document {
    pub(in crate::hardware) timestamp_ms: u64,
    /// PCR0, PCR1 and PCR2.
    pub(super) image_pcrs: [[u8; 48]; 3],
    /// Empty if the enclave gave none.
    pub(super) user_data: Vec<u8>,
    pub(super) certificate: Vec<u8>,
    /// The root comes first.
    pub(super) ca_bundle: Vec<Vec<u8>>,
    /// The bytes that `signature` covers.
    pub(super) signed: Vec<u8>,
    pub(super) signature: Vec<u8>,
}

impl Document {
    pub(in crate::hardware) fn parse(evidence: &[u8]) -> Result<Self, Error> {
        let (payload, signature) = open_envelope(evidence)?;
        Error::limit("bytes of Nitro payload", payload.len(), MAX_PAYLOAD_BYTES)?;
        let fields = Fields(unique_map(decode(&payload)?, |key| key.into_text().ok())?);

        fields.required("module_id", |id| id.as_text().filter(|id| !id.is_empty()))?;
        fields.required("digest", |name| name.as_text().filter(|&name| name == "SHA384"))?;
        fields.optional("public_key", field_bytes)?;
        fields.optional("nonce", field_bytes)?;
        Ok(Self {
            timestamp_ms: fields
                .required("timestamp", |time| unsigned(time).filter(|&ms| ms > 0))?,
            image_pcrs: fields.required("pcrs", image_pcrs)?,
            user_data: fields.optional("user_data", field_bytes)?.unwrap_or_default(),
            certificate: fields.required("certificate", field_bytes)?,
            ca_bundle: fields.required("cabundle", ca_bundle)?,
            signed: signature_input(payload)?,
            signature,
        })
    }
}

/// The payload and its signature.
fn open_envelope(evidence: &[u8]) -> Result<(Vec<u8>, Vec<u8>), Error> {
    let envelope = match decode(evidence)? {
        Value::Tag(COSE_SIGN1_TAG, envelope) => *envelope,
        envelope => envelope,
    };
    let parts = envelope.into_array().ok().and_then(|parts| <[Value; 4]>::try_from(parts).ok());
    let Some(
        [
            Value::Bytes(protected),
            Value::Map(unprotected),
            Value::Bytes(payload),
            Value::Bytes(signature),
        ],
    ) = parts
    else {
        return Err(malformed("it is not a COSE_Sign1"));
    };
    if protected != ES384_HEADER || !unprotected.is_empty() {
        return Err(Error::unsupported("COSE header", "it says something other than ES384 alone"));
    }
    Ok((payload, signature))
}

/// COSE's `Sig_structure`, around the payload as it was received.
fn signature_input(payload: Vec<u8>) -> Result<Vec<u8>, Error> {
    let structure = [
        Value::from("Signature1"),
        Value::Bytes(ES384_HEADER.to_vec()),
        Value::Bytes(Vec::new()),
        Value::Bytes(payload),
    ];
    let mut encoded = Vec::new();
    ciborium::into_writer(&structure, &mut encoded).map_err(malformed)?;
    Ok(encoded)
}

struct Fields(BTreeMap<String, Value>);

impl Fields {
    fn required<'a, T>(&'a self, name: &str, read: fn(&'a Value) -> Option<T>) -> Result<T, Error> {
        self.optional(name, read)?.ok_or_else(|| malformed(format_args!("{name} is missing")))
    }

    /// AWS's text forbids null, but its hardware writes null for a field that is unused.
    fn optional<'a, T>(
        &'a self,
        name: &str,
        read: fn(&'a Value) -> Option<T>,
    ) -> Result<Option<T>, Error> {
        let value = self.0.get(name).filter(|value| !value.is_null());
        let invalid = || malformed(format_args!("{name} is invalid"));
        value.map(|value| read(value).ok_or_else(invalid)).transpose()
    }
}

fn image_pcrs(pcrs: &Value) -> Option<[[u8; 48]; 3]> {
    let index = |key| unsigned(&key).filter(|&index| index < PCR_COUNT.into());
    let pcrs = unique_map(pcrs.clone(), index).ok()?;
    let pcr = |index| pcrs.get(&index)?.as_bytes()?.as_slice().try_into().ok();
    Some([pcr(0)?, pcr(1)?, pcr(2)?])
}

fn ca_bundle(bundle: &Value) -> Option<Vec<Vec<u8>>> {
    let bundle = bundle.as_array().filter(|bundle| bundle.len() <= MAX_CAS)?;
    bundle.iter().map(field_bytes).collect()
}

fn field_bytes(value: &Value) -> Option<Vec<u8>> {
    value.as_bytes().filter(|bytes| bytes.len() <= MAX_FIELD_BYTES).cloned()
}

fn unsigned(value: &Value) -> Option<u64> {
    value.as_integer()?.try_into().ok()
}

fn unique_map<K: Ord>(
    map: Value,
    read_key: impl Fn(Value) -> Option<K>,
) -> Result<BTreeMap<K, Value>, Error> {
    let mut unique = BTreeMap::new();
    for (key, value) in map.into_map().map_err(|_| malformed("expected a map"))? {
        let key = read_key(key).ok_or_else(|| malformed("a map key has the wrong type"))?;
        if unique.insert(key, value).is_some() {
            return Err(malformed("a map key appears twice"));
        }
    }
    Ok(unique)
}

fn decode(mut cbor: &[u8]) -> Result<Value, Error> {
    let value = ciborium::de::from_reader_with_recursion_limit(&mut cbor, MAX_DEPTH)
        .map_err(|_| malformed("its CBOR is cut short, damaged or nested too deeply"))?;
    if !cbor.is_empty() {
        return Err(malformed("bytes follow its CBOR"));
    }
    Ok(value)
}

fn malformed(cause: impl Display) -> Error {
    Error::malformed("Nitro document", cause)
}
