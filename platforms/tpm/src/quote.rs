//! Quotes: the attestation key's word for the PCRs and 32 bytes of ours.

use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED, UnparsedPublicKey};
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Attest, AttestInfo, Data, Signature, SignatureScheme};
use tss_esapi::traits::{Marshall, UnMarshall};

use crate::connection::Connection;
use crate::device::Device;
use crate::pcrs::Values;
use crate::{Error, templates};

/// A PCR may be extended between the quote and the reading of its value.
const ATTEMPTS: usize = 3;

#[derive(prost::Message)]
pub(crate) struct Quote {
    /// A marshalled `TPMS_ATTEST`.
    #[prost(bytes, tag = "1")]
    attest: Vec<u8>,
    /// A marshalled `TPMT_SIGNATURE`.
    #[prost(bytes, tag = "2")]
    signature: Vec<u8>,
    #[prost(bytes, tag = "3")]
    pcr_values: Vec<u8>,
}

impl Quote {
    pub(crate) fn take(connection: &mut Connection<'_>, data: &[u8]) -> Result<Self, Error> {
        let device = connection.device;
        let key = device.attestation_key.load(&mut connection.context)?;
        for _ in 0..ATTEMPTS {
            let (data, selection) = (Data::try_from(data)?, device.pcrs.selection()?);
            // Nothing here is secret, and the signature shows any change on the way.
            let (attest, signature) =
                connection.context.execute_with_session(Some(AuthSession::Password), |tpm| {
                    tpm.quote(key, data, SignatureScheme::Null, selection)
                })?;
            let values = connection.read_pcrs()?;
            if covers(&attest, device, &values) {
                let (attest, signature) = (attest.marshall()?, signature.marshall()?);
                return Ok(Self { attest, signature, pcr_values: values.0 });
            }
        }
        Err(Error::Answer("quotes of other PCR values than it shows"))
    }

    pub(crate) fn evidence(&self) -> Result<Vec<u8>, Error> {
        kcs_attestation::tpm::evidence(&self.attest, &self.signature, &self.pcr_values)
            .map_err(|_| Error::Answer("an oversized quote"))
    }

    /// The PCR values under which `device` quoted `data`, if it did.
    pub(crate) fn verify(&self, device: &Device, data: &[u8]) -> Option<Values> {
        let signature = templates::scalars(&Signature::unmarshall(&self.signature).ok()?).ok()?;
        let key = UnparsedPublicKey::new(&ECDSA_P256_SHA256_FIXED, &device.attestation_key.point);
        key.verify(&self.attest, &signature).ok()?;

        // The key signs outside data too, unless it starts like something that the TPM says.
        if !self.attest.starts_with(b"\xffTCG") {
            return None;
        }
        let attest = Attest::unmarshall(&self.attest).ok()?;
        let values = Values(self.pcr_values.clone());
        (attest.extra_data().value() == data && covers(&attest, device, &values)).then_some(values)
    }
}

fn covers(attest: &Attest, device: &Device, values: &Values) -> bool {
    let AttestInfo::Quote { info } = attest.attested() else { return false };
    device.pcrs.selection().is_ok_and(|selection| selection == *info.pcr_selection())
        && info.pcr_digest().value() == values.measurement().0
}
