//! Sorts the files that come with evidence by what they hold.

use rustls_pki_types::pem::{PemObject, SectionKind};
use x509_parser::prelude::{
    CertificateRevocationList, FromDer, SubjectPublicKeyInfo, X509Certificate,
};

use crate::Error;

const MAX_FILES: usize = 8;
const MAX_FILE_BYTES: usize = 64 * 1024;
const MAX_OBJECTS: usize = 16;

const BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const PEM_OPENING: &[u8] = b"-----BEGIN ";

/// Objects that nothing vouches for yet. All but the signatures are DER.
#[derive(Default)]
pub(super) struct Files {
    pub(super) certificates: Vec<Vec<u8>>,
    pub(super) revocation_lists: Vec<Vec<u8>>,
    pub(super) public_keys: Vec<Vec<u8>>,
    pub(super) tpm_signatures: Vec<Vec<u8>>,
}

impl Files {
    pub(super) fn parse(files: &[Vec<u8>]) -> Result<Self, Error> {
        Error::limit("certificate files", files.len(), MAX_FILES)?;
        let mut sorted = Self::default();
        for file in files {
            Error::limit("bytes in a certificate file", file.len(), MAX_FILE_BYTES)?;
            match file.as_slice() {
                text if is_pem(text) => sorted.add_pem(text)?,
                // A DER SEQUENCE.
                [0x30, ..] => sorted.add_der(file)?,
                // The high byte of every TPM algorithm id.
                [0x00, ..] => sorted.tpm_signatures.push(file.clone()),
                _ => return Err(malformed("it is neither PEM nor DER")),
            }
        }
        let objects =
            sorted.certificates.len() + sorted.revocation_lists.len() + sorted.public_keys.len();
        Error::limit("certificates, keys and revocation lists", objects, MAX_OBJECTS)?;
        Ok(sorted)
    }

    fn add_pem(&mut self, text: &[u8]) -> Result<(), Error> {
        let text = text.strip_prefix(BYTE_ORDER_MARK).unwrap_or(text);
        let sections: Vec<_> = <(SectionKind, Vec<u8>)>::pem_slice_iter(text)
            .collect::<Result<_, _>>()
            .map_err(|_| malformed("its PEM is damaged"))?;
        if sections.is_empty() {
            return Err(unusable());
        }
        sections.iter().try_for_each(|(_, der)| self.add_der(der))
    }

    fn add_der(&mut self, mut der: &[u8]) -> Result<(), Error> {
        while !der.is_empty() {
            let (kind, rest) = if let Ok((rest, _)) = X509Certificate::from_der(der) {
                (&mut self.certificates, rest)
            } else if let Ok((rest, _)) = CertificateRevocationList::from_der(der) {
                (&mut self.revocation_lists, rest)
            } else if let Ok((rest, _)) = SubjectPublicKeyInfo::from_der(der) {
                (&mut self.public_keys, rest)
            } else {
                return Err(unusable());
            };
            kind.push(der.strip_suffix(rest).ok_or_else(unusable)?.to_vec());
            der = rest;
        }
        Ok(())
    }
}

fn is_pem(file: &[u8]) -> bool {
    file.windows(PEM_OPENING.len()).any(|window| window == PEM_OPENING)
}

fn unusable() -> Error {
    malformed("expected certificates, revocation lists or public keys")
}

fn malformed(cause: &str) -> Error {
    Error::malformed("certificate file", cause)
}
