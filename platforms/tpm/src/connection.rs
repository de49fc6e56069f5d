//! One task's connection to the TPM, and the sessions that keep its secrets off the bus.

use tss_esapi::Context;
use tss_esapi::attributes::SessionAttributesBuilder;
use tss_esapi::constants::SessionType;
use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Code;
use tss_esapi::handles::KeyHandle;
use tss_esapi::interface_types::algorithm::HashingAlgorithm;
use tss_esapi::interface_types::session_handles::AuthSession;
use tss_esapi::structures::{Private, Public, SymmetricDefinition};
use zeroize::Zeroizing;

use crate::Error;
use crate::device::Device;
use crate::pcrs::Values;

/// What `TPM2_Load` says of a blob that its parent did not make.
const NOT_LOADABLE: [Code; 4] = [Code::Integrity, Code::Size, Code::Insufficient, Code::Value];

pub(crate) struct Connection<'a> {
    pub(crate) device: &'a Device,
    pub(crate) context: Context,
}

impl Connection<'_> {
    pub(crate) fn read_pcrs(&mut self) -> Result<Values, Error> {
        self.device.pcrs.read(&mut self.context)
    }

    /// Loads the storage key, and starts a session that is salted to it.
    pub(crate) fn storage(&mut self) -> Result<Storage, Error> {
        let key = self.device.storage_key.load(&mut self.context)?;
        Ok(Storage { key, session: self.salted_session(key, SessionType::Hmac)? })
    }

    /// Without a salt, whoever reads the bus could derive the session's key.
    pub(crate) fn salted_session(
        &mut self,
        storage_key: KeyHandle,
        kind: SessionType,
    ) -> Result<AuthSession, Error> {
        let (cipher, hash) = (SymmetricDefinition::AES_128_CFB, HashingAlgorithm::Sha256);
        let session =
            self.context.start_auth_session(Some(storage_key), None, None, kind, cipher, hash)?;
        session.ok_or(Error::Answer("no session"))
    }

    /// Runs one command in `session`.
    pub(crate) fn encrypted<T>(
        &mut self,
        session: AuthSession,
        hidden: Hidden,
        command: impl FnOnce(&mut Context) -> tss_esapi::Result<T>,
    ) -> Result<T, Error> {
        let (attributes, mask) = SessionAttributesBuilder::new()
            .with_continue_session(true)
            .with_decrypt(hidden == Hidden::Request)
            .with_encrypt(hidden == Hidden::Response)
            .build();
        self.context.tr_sess_set_attributes(session, attributes, mask)?;
        Ok(self.context.execute_with_session(Some(session), command)?)
    }

    /// The TPM refuses unless `private` was made under this storage key with exactly `public`.
    pub(crate) fn load(
        &mut self,
        storage: Storage,
        private: &[u8],
        public: Public,
    ) -> Result<KeyHandle, Error> {
        let private = Private::try_from(private).map_err(|_| Error::Damaged)?;
        self.encrypted(storage.session, Hidden::Request, |tpm| {
            tpm.load(storage.key, private, public)
        })
        .map_err(|error| error.explain(&NOT_LOADABLE, Error::Damaged))
    }

    pub(crate) fn random(&mut self) -> Result<Zeroizing<[u8; 32]>, Error> {
        let session = self.storage()?.session;
        let bytes = self.encrypted(session, Hidden::Response, |tpm| tpm.get_random(32))?;
        let bytes = bytes.value().try_into().map_err(|_| Error::Answer("too few random bytes"))?;
        Ok(Zeroizing::new(bytes))
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Storage {
    pub(crate) key: KeyHandle,
    pub(crate) session: AuthSession,
}

/// Whose first parameter a session encrypts. A TPM can encrypt no other.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Hidden {
    Request,
    Response,
}
