//! Validates a path of certificates.
//!
//! `webpki` does not fit: AMD's leaves have no standard extensions, and its CAs spell out a default
//! in their signature parameters.

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::signature::{UnparsedPublicKey, VerificationAlgorithm};
use x509_parser::oid_registry::{OID_X509_EXT_BASIC_CONSTRAINTS, OID_X509_EXT_KEY_USAGE};
use x509_parser::prelude::{FromDer, KeyUsage, X509Certificate};

use super::files::Files;
use super::revocation;
use crate::evidence::{Purpose, Verifier};
use crate::{Error, Hex};

/// A Nitro leaf may be seconds old, so a live verifier's clock may be this far behind.
const CLOCK_SKEW_SECONDS: u64 = 300;

/// The one algorithm with which a vendor's CAs sign. A certificate has no say in it.
pub(super) type Algorithm = &'static dyn VerificationAlgorithm;

/// Checks that `path` leads from its first certificate to its last, a root that the caller trusts.
pub(super) fn validate(
    path: &[&Certificate<'_>],
    algorithm: Algorithm,
    files: &Files,
    verifier: &Verifier<'_>,
) -> Result<(), Error> {
    let issuers = path.iter().skip(1);
    for (cas_below, (certificate, issuer)) in path.iter().zip(issuers).enumerate() {
        issuer.check_may_issue(cas_below)?;
        certificate.check_issued_by(issuer, algorithm)?;
    }
    if let Some(leaf) = path.first() {
        leaf.check_may_sign_evidence()?;
    }
    for certificate in path {
        certificate.check_extensions()?;
        certificate.check_validity(verifier)?;
    }

    // Apart, so that a list from the peer cannot stand in for the verifier's own.
    let own = verifier.expected.revocation_lists.iter().map(|list| list.0.as_slice());
    revocation::check(own, path, algorithm, verifier.at)?;
    let sent = files.revocation_lists.iter().map(Vec::as_slice);
    revocation::check(sent, path, algorithm, verifier.at)
}

/// A parsed certificate, not yet trusted.
pub(super) struct Certificate<'a>(pub(super) X509Certificate<'a>);

impl<'a> Certificate<'a> {
    pub(super) fn parse(der: &'a [u8]) -> Result<Self, Error> {
        match X509Certificate::from_der(der) {
            Ok(([], certificate)) => Ok(Self(certificate)),
            _ => Err(Error::malformed("certificate", "it is not X.509 in DER")),
        }
    }

    pub(super) fn fingerprint(&self) -> Hex {
        digest(&SHA256, self.0.as_raw()).as_ref().into()
    }

    /// The common name, for messages.
    pub(super) fn subject(&self) -> String {
        let name = self.0.subject().iter_common_name().find_map(|name| name.as_str().ok());
        name.unwrap_or_default().chars().take(100).collect()
    }

    pub(super) fn names_as_issuer(&self, issuer: &Certificate<'_>) -> bool {
        self.0.issuer().as_raw() == issuer.0.subject().as_raw()
    }

    pub(super) fn has_signed(
        &self,
        algorithm: Algorithm,
        message: &[u8],
        signature: &[u8],
    ) -> bool {
        UnparsedPublicKey::new(algorithm, self.0.public_key().raw)
            .verify(message, signature)
            .is_ok()
    }

    pub(super) fn has_usage(&self, usage: fn(&KeyUsage) -> bool) -> bool {
        matches!(self.0.key_usage(), Ok(Some(extension)) if usage(extension.value))
    }

    fn check_may_issue(&self, cas_below: usize) -> Result<(), Error> {
        let constraints = match self.0.basic_constraints() {
            Ok(Some(extension)) if extension.value.ca => extension.value,
            _ => return Err(self.fault("is not a CA")),
        };
        if constraints.path_len_constraint.is_some_and(|limit| cas_below as u64 > limit.into()) {
            return Err(self.fault("has more CAs below it than it allows"));
        }
        if !self.has_usage(KeyUsage::key_cert_sign) {
            return Err(self.fault("may not sign certificates"));
        }
        Ok(())
    }

    fn check_issued_by(&self, issuer: &Certificate<'_>, algorithm: Algorithm) -> Result<(), Error> {
        if !self.names_as_issuer(issuer) {
            return Err(self.fault("names another issuer than the next in its chain"));
        }
        // These are the bytes received. AMD's would not survive being encoded again.
        let signed = self.0.tbs_certificate.as_ref();
        if !issuer.has_signed(algorithm, signed, &self.0.signature_value.data) {
            return Err(self.fault("is not signed by its issuer"));
        }
        Ok(())
    }

    fn check_may_sign_evidence(&self) -> Result<(), Error> {
        let unrestricted = matches!(self.0.key_usage(), Ok(None));
        if self.0.is_ca() || !(unrestricted || self.has_usage(KeyUsage::digital_signature)) {
            return Err(self.fault("may not sign evidence"));
        }
        Ok(())
    }

    fn check_extensions(&self) -> Result<(), Error> {
        let extensions = self.0.extensions_map().map_err(|_| self.fault("repeats an extension"))?;
        let known = [OID_X509_EXT_BASIC_CONSTRAINTS, OID_X509_EXT_KEY_USAGE];
        if extensions.iter().any(|(id, extension)| extension.critical && !known.contains(id)) {
            return Err(self.fault("has an unknown critical extension"));
        }
        Ok(())
    }

    fn check_validity(&self, verifier: &Verifier<'_>) -> Result<(), Error> {
        let not_before = self.0.validity().not_before.timestamp();
        let not_after = self.0.validity().not_after.timestamp();
        let skew = match verifier.purpose {
            Purpose::Live => CLOCK_SKEW_SECONDS,
            Purpose::Recorded => 0,
        };
        let accepted = i128::from(not_before) - i128::from(skew)..=i128::from(not_after);
        if !accepted.contains(&verifier.at.into()) {
            let subject = self.subject();
            return Err(Error::Expired { subject, not_before, not_after, at: verifier.at });
        }
        Ok(())
    }

    fn fault(&self, fault: &'static str) -> Error {
        Error::Chain { subject: self.subject(), fault }
    }
}
