//! NV extend indices: memory in the TPM that only moves forward, and only for who knows its secret.

use std::ops::RangeInclusive;

use aws_lc_rs::digest::{SHA256, digest};
use tss_esapi::constants::CapabilityType;
use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Code;
use tss_esapi::constants::tss::TPM2_ALG_SHA256;
use tss_esapi::handles::{NvIndexHandle, NvIndexTpmHandle};
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::resource_handles::{NvAuth, Provision};
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Auth, CapabilityData, NvPublicBuilder};

use crate::connection::{Connection, Hidden};
use crate::device::Device;
use crate::{Error, extend};

/// Within the range that the TCG leaves to the owner.
const INDICES: RangeInclusive<u32> = 0x018B_C500..=0x018B_C53F;
const VALUE_BYTES: u16 = 32;
/// Neither the owner nor a policy has access, and without `ORDERLY` each write goes to flash.
const ATTRIBUTES: u32 = AUTHWRITE | TYPE_EXTEND | AUTHREAD | NO_DA;

// The bits of `TPMA_NV`.
const AUTHWRITE: u32 = 1 << 2;
const TYPE_EXTEND: u32 = 4 << 4;
const AUTHREAD: u32 = 1 << 18;
const NO_DA: u32 = 1 << 25;
const WRITTEN: u32 = 1 << 29;

#[derive(Clone, Copy)]
pub(crate) struct Register<'a> {
    pub(crate) index: u32,
    pub(crate) secret: &'a [u8; 32],
}

impl<'a> Register<'a> {
    /// Returns its index and its first value.
    pub(crate) fn create(device: &Device, secret: &'a [u8; 32]) -> Result<(u32, [u8; 32]), Error> {
        // Every index starts from zeros, so without this a new one could repeat an old one's values.
        let seed = device.run(|tpm| tpm.random())?;
        let register = device.run(|tpm| Self::define(tpm, secret))?;
        let value = register.extend_as(device, ATTRIBUTES, &seed).inspect_err(|_| {
            // Indices are scarce, and nobody will learn of this one.
            let _ = device.run(|tpm| register.undefine(tpm));
        });
        Ok((register.index, value?))
    }

    pub(crate) fn read(self, device: &Device) -> Result<[u8; 32], Error> {
        let value = device.run(|connection| {
            let handle = self.open(connection)?;
            // The session's HMAC covers the name, so the TPM itself confirms these attributes.
            let name = connection.context.tr_get_name(handle.into())?;
            if name.value() != self.name(ATTRIBUTES | WRITTEN) {
                return Err(Error::ForeignIndex(self.index));
            }
            connection.context.tr_set_auth(handle.into(), self.auth()?)?;
            let session = connection.storage()?.session;
            connection.encrypted(session, Hidden::Response, |tpm| {
                tpm.nv_read(NvAuth::NvIndex(handle), handle, VALUE_BYTES, 0)
            })
        });
        let value = value.map_err(|error| self.explain(error))?;
        value.value().try_into().map_err(|_| Error::Answer("a register of the wrong size"))
    }

    /// Returns what the register holds afterwards, which shows whether anyone else extended it.
    pub(crate) fn extend(self, device: &Device, input: &[u8; 32]) -> Result<[u8; 32], Error> {
        self.extend_as(device, ATTRIBUTES | WRITTEN, input)
    }

    fn extend_as(
        self,
        device: &Device,
        attributes: u32,
        input: &[u8; 32],
    ) -> Result<[u8; 32], Error> {
        let name = self.name(attributes);
        let extended = device.run_raw(|wire| extend::extend(wire, self, &name, input));
        extended.map_err(|error| self.explain(error))?;
        self.read(device)
    }

    fn define(connection: &mut Connection<'_>, secret: &'a [u8; 32]) -> Result<Self, Error> {
        let (first, most) = (*INDICES.start(), INDICES.count() as u32);
        let (listed, _) =
            connection.context.get_capability(CapabilityType::Handles, first, most)?;
        let CapabilityData::Handles(taken) = listed else {
            return Err(Error::Answer("no list of handles"));
        };
        let taken: Vec<_> = taken.into_inner().into_iter().map(u32::from).collect();
        let index = INDICES.into_iter().find(|index| !taken.contains(index));
        let register = Self { index: index.ok_or(Error::NoFreeIndex)?, secret };

        let public = NvPublicBuilder::new()
            .with_nv_index(NvIndexTpmHandle::new(register.index)?)
            .with_index_name_algorithm(HashingAlgorithm::Sha256)
            .with_index_attributes(ATTRIBUTES.try_into()?)
            .with_data_area_size(VALUE_BYTES.into())
            .build()?;
        let session = connection.storage()?.session;
        let defined = connection.encrypted(session, Hidden::Request, |tpm| {
            tpm.nv_define_space(Provision::Owner, Some(register.auth()?), public)
        });
        defined.map_err(|error| error.explain(&[Code::NvSpace], Error::NoFreeIndex))?;
        Ok(register)
    }

    fn undefine(self, connection: &mut Connection<'_>) -> Result<(), Error> {
        let handle = self.open(connection)?;
        Ok(connection.context.execute_with_session(Some(AuthSession::Password), |tpm| {
            tpm.nv_undefine_space(Provision::Owner, handle)
        })?)
    }

    fn open(self, connection: &mut Connection<'_>) -> Result<NvIndexHandle, Error> {
        let index = NvIndexTpmHandle::new(self.index)?;
        Ok(connection.context.tr_from_tpm_public(index.into())?.into())
    }

    fn auth(self) -> tss_esapi::Result<Auth> {
        Auth::try_from(self.secret.as_slice())
    }

    /// The TPM's name for our index: the hash of its `TPMS_NV_PUBLIC`.
    fn name(self, attributes: u32) -> Vec<u8> {
        let (sha256, no_policy) = (TPM2_ALG_SHA256.to_be_bytes(), [0, 0]);
        let public: [&[u8]; 5] = [
            &self.index.to_be_bytes(),
            &sha256,
            &attributes.to_be_bytes(),
            &no_policy,
            &VALUE_BYTES.to_be_bytes(),
        ];
        [&sha256, digest(&SHA256, &public.concat()).as_ref()].concat()
    }

    fn explain(self, error: Error) -> Error {
        let foreign = [Code::BadAuth, Code::AuthFail, Code::AuthUnavailable];
        let error = error.explain(&foreign, Error::ForeignIndex(self.index));
        error.explain(&[Code::Handle], Error::MissingIndex(self.index))
    }
}
