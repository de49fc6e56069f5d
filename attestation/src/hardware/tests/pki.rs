//! Writes certificates and revocation lists byte by byte, faulty ones included.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{
    ECDSA_P384_SHA384_ASN1_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair,
    EcdsaSigningAlgorithm, KeyPair, RSA_PSS_SHA384, RsaKeyPair,
};
use x509_parser::asn1_rs::{Oid, ToDer};

/// The start of 2030 and of 2031: the lifetime of every certificate.
pub(super) const NOT_BEFORE: u64 = 1_893_456_000;
pub(super) const NOT_AFTER: u64 = 1_924_992_000;
const NOT_BEFORE_UTC: &[u8] = b"300101000000Z";
const NOT_AFTER_UTC: &[u8] = b"310101000000Z";

pub(super) const DIGITAL_SIGNATURE: u8 = 0x80;
pub(super) const CERT_SIGN: u8 = 0x04;
pub(super) const CRL_SIGN: u8 = 0x02;

pub(super) static EC_KEYS: LazyLock<[Key; 4]> = LazyLock::new(|| {
    let generate = || EcdsaKeyPair::generate(&ECDSA_P384_SHA384_ASN1_SIGNING).unwrap();
    [(); 4].map(|()| Key::Ec(generate().to_pkcs8v1().unwrap().as_ref().to_vec()))
});
pub(super) static RSA_KEYS: LazyLock<[Key; 2]> =
    LazyLock::new(|| [(); 2].map(|()| Key::Rsa(RsaKeyPair::generate(KeySize::Rsa2048).unwrap())));

pub(super) enum Key {
    /// P-384, as PKCS #8.
    Ec(Vec<u8>),
    Rsa(RsaKeyPair),
}

impl Key {
    /// R and S, big-endian.
    pub(super) fn sign_evidence(&self, message: &[u8]) -> Vec<u8> {
        self.sign(&ECDSA_P384_SHA384_FIXED_SIGNING, message)
    }

    fn sign(&self, if_ec: &'static EcdsaSigningAlgorithm, message: &[u8]) -> Vec<u8> {
        let random = SystemRandom::new();
        match self {
            Self::Ec(pkcs8) => {
                let key = EcdsaKeyPair::from_pkcs8(if_ec, pkcs8).unwrap();
                key.sign(&random, message).unwrap().as_ref().to_vec()
            }
            Self::Rsa(key) => {
                let mut signature = vec![0; key.public_modulus_len()];
                key.sign(&RSA_PSS_SHA384, &random, message, &mut signature).unwrap();
                signature
            }
        }
    }

    fn seal(&self, fields: &[Vec<u8>]) -> Vec<u8> {
        let signed = sequence(fields);
        let signature = self.sign(&ECDSA_P384_SHA384_ASN1_SIGNING, &signed);
        sequence(&[signed, self.algorithm(), tagged(0x03, &[&[0], &signature[..]].concat())])
    }

    fn algorithm(&self) -> Vec<u8> {
        match self {
            Self::Ec(_) => sequence(&[oid("1.2.840.10045.4.3.3")]),
            Self::Rsa(_) => sequence(&[oid("1.2.840.113549.1.1.10")]),
        }
    }

    fn public(&self) -> Vec<u8> {
        let der: PublicKeyX509Der<'_> = match self {
            Self::Ec(pkcs8) => {
                let key = EcdsaKeyPair::from_pkcs8(&ECDSA_P384_SHA384_ASN1_SIGNING, pkcs8).unwrap();
                key.public_key().as_der().unwrap()
            }
            Self::Rsa(key) => key.public_key().as_der().unwrap(),
        };
        der.as_ref().to_vec()
    }
}

/// A certificate before it is signed.
#[derive(Clone)]
pub(super) struct Draft {
    pub(super) serial: u8,
    pub(super) subject: &'static str,
    pub(super) key: &'static Key,
    pub(super) issuer: &'static str,
    pub(super) issuer_key: &'static Key,
    pub(super) extensions: Vec<Vec<u8>>,
}

impl Draft {
    pub(super) fn root(key: &'static Key) -> Self {
        let extensions = vec![ca(None), usage(CERT_SIGN | CRL_SIGN)];
        Self { serial: 1, subject: "root", key, issuer: "root", issuer_key: key, extensions }
    }

    pub(super) fn intermediate(&self, key: &'static Key) -> Self {
        self.issue("intermediate", key, vec![ca(Some(0)), usage(CERT_SIGN | CRL_SIGN)])
    }

    pub(super) fn issue(
        &self,
        subject: &'static str,
        key: &'static Key,
        extensions: Vec<Vec<u8>>,
    ) -> Self {
        let serial = self.serial + 1;
        Self { serial, subject, key, issuer: self.subject, issuer_key: self.key, extensions }
    }

    pub(super) fn der(&self) -> Vec<u8> {
        self.issuer_key.seal(&[
            tagged(0xa0, &integer(2)),
            integer(self.serial),
            self.issuer_key.algorithm(),
            name(self.issuer),
            sequence(&[tagged(0x17, NOT_BEFORE_UTC), tagged(0x17, NOT_AFTER_UTC)]),
            name(self.subject),
            self.key.public(),
            tagged(0xa3, &sequence(&self.extensions)),
        ])
    }

    /// A list by this CA that revokes `serial` and lasts as long as the certificates.
    pub(super) fn revoking(&self, serial: u8) -> RevocationList {
        let (issuer, key, next_update) = (self.subject, self.key, Some(NOT_AFTER_UTC));
        RevocationList { issuer, key, serial, next_update, extension: None }
    }
}

/// A revocation list before it is signed.
pub(super) struct RevocationList {
    pub(super) issuer: &'static str,
    pub(super) key: &'static Key,
    pub(super) serial: u8,
    pub(super) next_update: Option<&'static [u8]>,
    pub(super) extension: Option<Vec<u8>>,
}

impl RevocationList {
    pub(super) fn der(self) -> Vec<u8> {
        self.key.seal(&[
            integer(1),
            self.key.algorithm(),
            name(self.issuer),
            tagged(0x17, NOT_BEFORE_UTC),
            self.next_update.map(|time| tagged(0x17, time)).unwrap_or_default(),
            sequence(&[sequence(&[integer(self.serial), tagged(0x17, NOT_AFTER_UTC)])]),
            self.extension.map(|one| tagged(0xa0, &sequence(&[one]))).unwrap_or_default(),
        ])
    }
}

pub(super) fn fingerprint(der: &[u8]) -> &'static str {
    hex::encode(digest(&SHA256, der)).leak()
}

pub(super) fn ca(path_length: Option<u8>) -> Vec<u8> {
    let path_length = path_length.map(integer).unwrap_or_default();
    critical("2.5.29.19", &sequence(&[tagged(0x01, &[0xff]), path_length]))
}

pub(super) fn usage(bits: u8) -> Vec<u8> {
    critical("2.5.29.15", &tagged(0x03, &[bits.trailing_zeros() as u8, bits]))
}

pub(super) fn critical(id: &str, value: &[u8]) -> Vec<u8> {
    sequence(&[oid(id), tagged(0x01, &[0xff]), tagged(0x04, value)])
}

pub(super) fn extension(id: &str, value: &[u8]) -> Vec<u8> {
    sequence(&[oid(id), tagged(0x04, value)])
}

pub(super) fn integer(value: u8) -> Vec<u8> {
    value.to_der_vec().unwrap()
}

fn name(common_name: &str) -> Vec<u8> {
    let attribute = sequence(&[oid("2.5.4.3"), tagged(0x0c, common_name.as_bytes())]);
    sequence(&[tagged(0x31, &attribute)])
}

fn oid(dotted: &str) -> Vec<u8> {
    dotted.parse::<Oid<'_>>().unwrap().to_der_vec().unwrap()
}

fn sequence(items: &[Vec<u8>]) -> Vec<u8> {
    tagged(0x30, &items.concat())
}

fn tagged(tag: u8, content: &[u8]) -> Vec<u8> {
    let header = match u16::try_from(content.len()).unwrap().to_be_bytes() {
        [0, short @ ..0x80] => vec![tag, short],
        [0, low] => vec![tag, 0x81, low],
        [high, low] => vec![tag, 0x82, high, low],
    };
    [&header, content].concat()
}
