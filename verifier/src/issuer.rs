//! One entry of the allow-list.

use kcs_formats::Digest;
use kcs_formats::text::quoted;
use rustls::RootCertStore;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;

use crate::Error;
use crate::fetch::Origin;

/// An issuer whose capabilities are accepted, and how to learn its keys.
#[derive(Clone, Debug)]
pub struct TrustedIssuer {
    pub(crate) issuer: String,
    pub(crate) base: String,
    /// Nothing is fetched from anywhere else.
    pub(crate) origin: Origin,
    pub(crate) deployment: Option<Digest>,
    pub(crate) receipt_key: Option<[u8; 32]>,
    pub(crate) roots: Option<RootCertStore>,
}

impl TrustedIssuer {
    /// The issuer with exactly this `iss`. Without a [`deployment`](Self::deployment), its keys
    /// are whatever its web server says.
    pub fn new(issuer: &str) -> Result<Self, Error> {
        let origin = Origin::of(issuer).filter(Origin::is_https);
        let origin = origin.ok_or_else(|| wrong("issuer", issuer, "an https URL"))?;
        let (issuer, base) = (issuer.to_owned(), issuer.to_owned());
        Ok(Self { issuer, base, origin, deployment: None, receipt_key: None, roots: None })
    }

    /// Looks for its documents under `base` in place of its own URL. This may be plain HTTP.
    pub fn served_at(self, base: &str) -> Result<Self, Error> {
        let origin = Origin::of(base).ok_or_else(|| wrong("address", base, "an HTTP URL"))?;
        Ok(Self { base: base.to_owned(), origin, ..self })
    }

    /// Accepts only key sets and status lists that are signed back to this deployment id.
    pub fn deployment(self, id: &str) -> Result<Self, Error> {
        let form = "sha256: and 43 characters, as `kcs attest` prints it";
        let deployment = Digest::from_prefixed(id).ok_or_else(|| wrong("deployment", id, form))?;
        Ok(Self { deployment: Some(deployment), ..self })
    }

    /// Accepts only key sets from the epoch of this receipt key on, which shuts out the images
    /// that were retired before it. Call [`deployment`](Self::deployment) first.
    pub fn receipt_key(self, key: &str) -> Result<Self, Error> {
        let mut bytes = [0; 32];
        hex::decode_to_slice(key, &mut bytes)
            .map_err(|_| wrong("receipt key", key, "64 hex digits, as `kcs attest` prints it"))?;
        match self.deployment {
            Some(_) => Ok(Self { receipt_key: Some(bytes), ..self }),
            None => Err(Error::Config("a receipt key needs a deployment id".to_owned())),
        }
    }

    /// Trusts these PEM certificates for HTTPS, in place of the web's roots.
    pub fn tls_roots(self, pem: &[u8]) -> Result<Self, Error> {
        let mut roots = RootCertStore::empty();
        let mut certificates = CertificateDer::pem_slice_iter(pem);
        if !certificates.all(|it| it.is_ok_and(|it| roots.add(it).is_ok())) || roots.is_empty() {
            return Err(Error::Config("the TLS roots must be PEM certificates".to_owned()));
        }
        Ok(Self { roots: Some(roots), ..self })
    }
}

fn wrong(what: &str, value: &str, form: &str) -> Error {
    Error::Config(format!("the {what} is {}; it must be {form}", quoted(value)))
}
