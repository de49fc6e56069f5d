//! The service's certificates: a CA for the life of the deployment, and a TLS key for one boot.

use std::sync::Arc;

use kcs_formats::Digest;
use kcs_proto::ledger::{Genesis, StoredKey};
use kcs_proto::v1::SERVER_NAME;
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair,
    KeyUsagePurpose, PublicKeyData,
};
use rustls::crypto::aws_lc_rs;
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;

use crate::Fault;
use crate::keys::{NewKey, RootKey, Slot, service_ca_key};

pub(crate) struct Identity {
    /// In DER.
    pub(super) ca: Vec<u8>,
    /// The hash of the TLS key's `SubjectPublicKeyInfo`.
    pub(super) key_hash: Digest,
    pub(super) key: Arc<CertifiedKey>,
}

impl Identity {
    /// The certificate and the wrapped key of a new service CA.
    pub(crate) fn new_ca(root: &RootKey) -> Result<(Vec<u8>, StoredKey), Fault> {
        let stored = NewKey::generate()?.wrap(root, Slot::ServiceCa)?;
        let certificate = ca_params().self_signed(&service_ca_key(root, &stored)?);
        Ok((certificate.map_err(Fault::internal)?.der().to_vec(), stored))
    }

    /// The certificates never expire in practice. The enclave's clock may differ from a client's,
    /// and it is fresh evidence, not a date, that vouches for the key.
    pub(crate) fn for_this_boot(root: &RootKey, genesis: &Genesis) -> Result<Self, Fault> {
        let stored = genesis.service_ca_key.as_ref().ok_or(Fault::Unreadable("a genesis"))?;
        let issuer = Issuer::new(ca_params(), service_ca_key(root, stored)?);

        let names = [SERVER_NAME, "localhost", "127.0.0.1", "::1"].map(String::from);
        let mut params = CertificateParams::new(names).map_err(Fault::internal)?;
        params.distinguished_name.push(DnType::CommonName, "KCS enclave");
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ServerAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate().map_err(Fault::internal)?;
        let chain = vec![params.signed_by(&key, &issuer).map_err(Fault::internal)?.into()];

        let private = PrivateKeyDer::Pkcs8(key.serialize_der().into());
        let certified = CertifiedKey::from_der(chain, private, &aws_lc_rs::default_provider());
        Ok(Self {
            ca: genesis.service_ca.clone(),
            key_hash: Digest::of(key.subject_public_key_info()),
            key: Arc::new(certified.map_err(Fault::internal)?),
        })
    }
}

/// Leaves name their issuer from these, so they must stay as they were at genesis.
fn ca_params() -> CertificateParams {
    let mut params = CertificateParams::default();
    params.distinguished_name.push(DnType::CommonName, "KCS service CA");
    params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    params
}
