//! A Nitro Security Module. It reads and writes the CBOR of `/dev/nsm` without AWS's types.

use aws_lc_rs::digest::{SHA384, digest};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair};
use ciborium::Value;
use kcs_nitro::api::{ErrorCode, Request, Response};
use rcgen::{Issuer, KeyPair, PKCS_ECDSA_P384_SHA384};

use super::{Account, Image, NSM_ROOT, authority, certificate};
use crate::{Error, SimulatedClock, random};

const INSTANCE: &str = "i-00000000000000000";
const MAX_REQUEST_BYTES: usize = 4096;
/// The protected header `{1: -35}`.
const ES384: [u8; 4] = [0xa1, 0x01, 0x38, 0x22];

/// The module of one running enclave. It knows `Attestation` and `GetRandom`.
pub struct SimulatedNsm {
    pcrs: Vec<Vec<u8>>,
    key: EcdsaKeyPair,
    certificate: Vec<u8>,
    ca_bundle: [Vec<u8>; 2],
    clock: SimulatedClock,
}

type Answer = Result<Value, &'static str>;

impl SimulatedNsm {
    /// Starts `image` in `account`. Documents carry the time of `clock`.
    pub fn launch(account: &Account, image: &Image, clock: SimulatedClock) -> Result<Self, Error> {
        let root = &account.keys.nsm_root;
        let instance_key = KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384)?;
        let instance = authority(INSTANCE).signed_by(&instance_key, &root.issuer(NSM_ROOT)?)?;
        let key = KeyPair::generate_for(&PKCS_ECDSA_P384_SHA384)?;
        let issuer = Issuer::new(authority(INSTANCE), instance_key);
        let leaf = certificate(&module_id()).signed_by(&key, &issuer)?;

        let parent = digest(&SHA384, &[&[0; 48], INSTANCE.as_bytes()].concat());
        let mut pcrs = [&image.pcrs[..], &[vec![0; 48], parent.as_ref().to_vec()]].concat();
        pcrs.resize(16, vec![0; 48]);
        Ok(Self {
            pcrs,
            key: EcdsaKeyPair::from_pkcs8(&ECDSA_P384_SHA384_FIXED_SIGNING, key.serialized_der())?,
            certificate: leaf.der().to_vec(),
            ca_bundle: [root.certificate.0.clone(), instance.der().to_vec()],
            clock,
        })
    }

    /// What the device's one ioctl does: CBOR in, CBOR out.
    pub fn ioctl(&self, request: &[u8]) -> Vec<u8> {
        encode(&self.answer(request).unwrap_or_else(|code| map([("Error", code.into())])))
    }

    fn answer(&self, request: &[u8]) -> Answer {
        if request.len() > MAX_REQUEST_BYTES {
            return Err("InputTooLarge");
        }
        let request: Value = ciborium::from_reader(request).map_err(|_| "InvalidArgument")?;
        if request.as_text() == Some("GetRandom") {
            let random = random::<256>().map_err(|_| "InternalError")?;
            return Ok(map([("GetRandom", map([("random", random[..].into())]))]));
        }
        let document = self.document(member(&request, "Attestation").ok_or("InvalidOperation")?)?;
        Ok(map([("Attestation", map([("document", encode(&document).into())]))]))
    }

    fn document(&self, request: &Value) -> Answer {
        // Like the hardware, it writes null for a field that is unused.
        let field = |name, limit| match member(request, name) {
            None | Some(Value::Null) => Ok(Value::Null),
            Some(Value::Bytes(bytes)) if bytes.len() <= limit => Ok(bytes.clone().into()),
            Some(Value::Bytes(_)) => Err("InputTooLarge"),
            Some(_) => Err("InvalidArgument"),
        };
        let pcrs = (0u8..).zip(&self.pcrs).map(|(index, pcr)| (index.into(), pcr.clone().into()));
        let payload = encode(&map([
            ("module_id", module_id().into()),
            ("digest", "SHA384".into()),
            ("timestamp", self.clock.now().0.saturating_mul(1000).max(1).into()),
            ("pcrs", Value::Map(pcrs.collect())),
            ("certificate", self.certificate.clone().into()),
            ("cabundle", Value::Array(self.ca_bundle.clone().map(Value::Bytes).into())),
            ("public_key", field("public_key", 1024)?),
            ("user_data", field("user_data", 512)?),
            ("nonce", field("nonce", 512)?),
        ]));

        let (header, payload) = (Value::Bytes(ES384.into()), Value::Bytes(payload));
        let signed =
            ["Signature1".into(), header.clone(), Value::Bytes(Vec::new()), payload.clone()];
        let signature = self.key.sign(&SystemRandom::new(), &encode(&Value::Array(signed.into())));
        let signature = signature.map_err(|_| "InternalError")?.as_ref().into();
        Ok(Value::Array(vec![header, map([]), payload, signature]))
    }
}

/// Encodes and decodes with the library that AWS's driver uses.
impl kcs_nitro::Nsm for SimulatedNsm {
    fn process(&mut self, request: Request) -> Response {
        serde_cbor::to_vec(&request)
            .and_then(|request| serde_cbor::from_slice(&self.ioctl(&request)))
            .unwrap_or(Response::Error(ErrorCode::InternalError))
    }
}

/// The `public_key` of a document, whose signature the caller has checked.
pub(super) fn public_key(document: &[u8]) -> Option<Vec<u8>> {
    let envelope: Value = ciborium::from_reader(document).ok()?;
    let payload = envelope.as_array()?.get(2)?.as_bytes()?;
    member(&ciborium::from_reader(payload.as_slice()).ok()?, "public_key")?.as_bytes().cloned()
}

fn module_id() -> String {
    format!("{INSTANCE}-enc0000000000000000")
}

fn member<'a>(map: &'a Value, name: &str) -> Option<&'a Value> {
    map.as_map()?.iter().find(|(key, _)| key.as_text() == Some(name)).map(|(_, value)| value)
}

fn map<const N: usize>(members: [(&str, Value); N]) -> Value {
    Value::Map(members.map(|(name, value)| (name.into(), value)).into())
}

fn encode(value: &Value) -> Vec<u8> {
    let mut bytes = Vec::new();
    // Writing to a vector cannot fail.
    let _ = ciborium::into_writer(value, &mut bytes);
    bytes
}
