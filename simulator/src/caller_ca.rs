//! The CA that a tenant would run for its wallet servers.

use rcgen::{
    BasicConstraints, CertificateParams, CertifiedIssuer, DnType, ExtendedKeyUsagePurpose, IsCa,
    KeyPair, KeyUsagePurpose,
};

use crate::Error;

/// Issues client certificates that are valid on any simulated date.
pub struct CallerCa(CertifiedIssuer<'static, KeyPair>);

impl CallerCa {
    /// A new CA, whose key lives only in memory.
    pub fn generate() -> Result<Self, Error> {
        let mut params = named("KCS simulated caller CA", CertificateParams::default());
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign];
        Ok(Self(CertifiedIssuer::self_signed(params, KeyPair::generate()?)?))
    }

    /// The certificate for a tenant's `caller_ca`.
    pub fn certificate_pem(&self) -> String {
        self.0.pem()
    }

    /// A key and a certificate for the caller with this DNS name.
    pub fn issue(&self, name: &str) -> Result<CallerIdentity, Error> {
        let mut params = named(name, CertificateParams::new([name.to_owned()])?);
        params.extended_key_usages = vec![ExtendedKeyUsagePurpose::ClientAuth];
        params.use_authority_key_identifier_extension = true;
        let key = KeyPair::generate()?;
        let certificate_pem = params.signed_by(&key, &self.0)?.pem();
        Ok(CallerIdentity { certificate_pem, private_key_pem: key.serialize_pem() })
    }
}

/// What a caller connects with.
pub struct CallerIdentity {
    /// The certificate.
    pub certificate_pem: String,
    /// Its key, in PKCS #8.
    pub private_key_pem: String,
}

fn named(name: &str, mut params: CertificateParams) -> CertificateParams {
    params.distinguished_name.push(DnType::CommonName, name);
    params.not_before = rcgen::date_time_ymd(1970, 1, 1);
    params.not_after = rcgen::date_time_ymd(9999, 12, 31);
    params
}
