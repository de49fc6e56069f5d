//! Seals a secret once for each measurement that may open it.
//!
//! No key authorises updates: only code that holds the secret can seal it to a further
//! measurement. A quote over the whole shows under which measurement that code ran.

use std::collections::BTreeSet;

use kcs_attestation::Hex;
use kcs_formats::Digest;
use prost::Message;
use tss_esapi::constants::SessionType;
use tss_esapi::structures::{Public, SensitiveData};
use zeroize::Zeroizing;

use crate::connection::{Connection, Hidden, Storage};
use crate::device::Device;
use crate::pcrs::{DIGEST_BYTES, Values};
use crate::quote::Quote;
use crate::{Error, templates};

const VERSION: u8 = 1;
const MAX_SECRET_BYTES: usize = 64;
const MAX_MEASUREMENTS: usize = 256;

pub(crate) fn seal(
    connection: &mut Connection<'_>,
    secret: &[u8],
    approved: &[Hex],
) -> Result<Vec<u8>, Error> {
    let device = connection.device;
    let running = device.pcrs_at_start.measurement();
    // One of another length belongs to another platform, and can never run here.
    let measurements = approved.iter().chain([&running]).map(|measurement| &measurement.0);
    let measurements: BTreeSet<_> = measurements.filter(|m| m.len() == DIGEST_BYTES).collect();
    Error::limit("bytes of secret", secret.len(), MAX_SECRET_BYTES)?;
    Error::limit("measurements", measurements.len(), MAX_MEASUREMENTS)?;

    let storage = connection.storage()?;
    let objects = measurements.iter().map(|m| Object::create(connection, storage, m, secret));
    let contents = Contents {
        storage_key: device.storage_key.point.clone(),
        pcrs: device.pcrs.indices().iter().map(|&index| index.into()).collect(),
        objects: objects.collect::<Result<_, _>>()?,
    };
    let contents = contents.encode_to_vec();
    let quote = Quote::take(connection, &binding(&contents))?;

    let now = quote.verify(device, &binding(&contents)).ok_or(Error::Answer("a false quote"))?;
    if now != device.pcrs_at_start {
        return Err(Error::ChangedWhileRunning(device.pcrs.changed(&device.pcrs_at_start, &now)));
    }
    Ok([vec![VERSION], Blob { contents, quote: Some(quote) }.encode_to_vec()].concat())
}

pub(crate) fn unseal(
    connection: &mut Connection<'_>,
    blob: &[u8],
    predecessors: Option<&[Hex]>,
) -> Result<Zeroizing<Vec<u8>>, Error> {
    let (objects, when_sealed) = authenticate(connection.device, blob)?;
    let now = connection.read_pcrs()?;
    let (sealer, running) = (when_sealed.measurement(), now.measurement());
    let Some(object) = objects.iter().find(|object| object.measurement == running.0) else {
        let changed = connection.device.pcrs.changed(&when_sealed, &now);
        return Err(Error::NotApproved { running, changed });
    };
    if sealer != running && predecessors.is_some_and(|listed| !listed.contains(&sealer)) {
        return Err(Error::ForeignSealer(sealer));
    }
    object.unseal(connection)
}

/// The objects of a blob that this TPM vouched for, and its PCR values at that time.
fn authenticate(device: &Device, blob: &[u8]) -> Result<(Vec<Object>, Values), Error> {
    let blob = match blob {
        [VERSION, rest @ ..] => Blob::decode(rest).map_err(|_| Error::Damaged)?,
        [version, ..] if *version > VERSION => return Err(Error::Version(*version)),
        _ => return Err(Error::Damaged),
    };
    let quote = blob.quote.ok_or(Error::Damaged)?;
    let contents = Contents::decode(blob.contents.as_slice()).map_err(|_| Error::Damaged)?;
    if contents.storage_key != device.storage_key.point {
        return Err(Error::OtherTpm);
    }
    let sealed = contents.pcrs.into_iter().map(u16::try_from).collect::<Result<Vec<_>, _>>();
    let sealed = sealed.map_err(|_| Error::Damaged)?;
    if sealed != device.pcrs.indices() {
        return Err(Error::OtherPcrs { sealed, chosen: device.pcrs.indices().to_vec() });
    }
    let values = quote.verify(device, &binding(&blob.contents)).ok_or(Error::Damaged)?;
    Ok((contents.objects, values))
}

/// Its label keeps it apart from the binding of a statement, whose nonce anybody can choose.
fn binding(contents: &[u8]) -> [u8; 32] {
    Digest::of_parts("kcs tpm sealed blob", &[contents]).0
}

/// What follows the version.
#[derive(Message)]
struct Blob {
    /// Encoded [`Contents`].
    #[prost(bytes, tag = "1")]
    contents: Vec<u8>,
    #[prost(message, tag = "2")]
    quote: Option<Quote>,
}

#[derive(Message)]
struct Contents {
    /// Pins the key that salts the sessions of later starts.
    #[prost(bytes, tag = "1")]
    storage_key: Vec<u8>,
    #[prost(uint32, repeated, tag = "2")]
    pcrs: Vec<u32>,
    #[prost(message, repeated, tag = "3")]
    objects: Vec<Object>,
}

/// The secret, sealed to one measurement. The rest of its public area is always our template.
#[derive(Message)]
struct Object {
    #[prost(bytes, tag = "1")]
    measurement: Vec<u8>,
    #[prost(bytes, tag = "2")]
    unique: Vec<u8>,
    #[prost(bytes, tag = "3")]
    private: Vec<u8>,
}

impl Object {
    fn create(
        connection: &mut Connection<'_>,
        storage: Storage,
        measurement: &[u8],
        secret: &[u8],
    ) -> Result<Self, Error> {
        let policy = connection.device.pcrs.policy(measurement)?;
        let template = templates::sealed_data(policy, Default::default())?;
        let secret = SensitiveData::try_from(secret)?;
        let created = connection.encrypted(storage.session, Hidden::Request, |tpm| {
            tpm.create(storage.key, template, None, Some(secret), None, None)
        })?;
        let Public::KeyedHash { unique, .. } = created.out_public else {
            return Err(Error::Answer("an object of the wrong type"));
        };
        let (unique, private) = (unique.to_vec(), created.out_private.to_vec());
        Ok(Self { measurement: measurement.to_vec(), unique, private })
    }

    fn unseal(&self, connection: &mut Connection<'_>) -> Result<Zeroizing<Vec<u8>>, Error> {
        let pcrs = &connection.device.pcrs;
        let unique = self.unique.as_slice().try_into().map_err(|_| Error::Damaged)?;
        let public = templates::sealed_data(pcrs.policy(&self.measurement)?, unique)?;
        let storage = connection.storage()?;
        let object = connection.load(storage, &self.private, public)?;

        let session = connection.salted_session(storage.key, SessionType::Policy)?;
        let as_they_are = Default::default();
        connection.context.policy_pcr(session.try_into()?, as_they_are, pcrs.selection()?)?;
        let secret =
            connection.encrypted(session, Hidden::Response, |tpm| tpm.unseal(object.into()))?;
        Ok(Zeroizing::new(secret.to_vec()))
    }
}
