//! Opens a `CiphertextForRecipient`: CMS EnvelopedData (RFC 5652), in BER with indefinite lengths.

use std::convert::Infallible;

use aws_lc_rs::cipher::{AES_256, DecryptionContext, PaddedBlockDecryptingKey, UnboundCipherKey};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::error::Unspecified;
use aws_lc_rs::iv::FixedLength;
use aws_lc_rs::rsa::{
    KeySize, OAEP_SHA256_MGF1SHA256, OaepPrivateDecryptingKey, PrivateDecryptingKey,
};
use bcder::decode::{self, DecodeError, Source};
use bcder::{ConstOid, Mode, OctetString, Oid, Tag};
use zeroize::Zeroizing;

use super::Error;

/// 1.2.840.113549.1.7.3
const ENVELOPED_DATA: ConstOid = Oid(&[42, 134, 72, 134, 247, 13, 1, 7, 3]);
/// 1.2.840.113549.1.7.1
const DATA: ConstOid = Oid(&[42, 134, 72, 134, 247, 13, 1, 7, 1]);
/// 1.2.840.113549.1.1.7
const RSAES_OAEP: ConstOid = Oid(&[42, 134, 72, 134, 247, 13, 1, 1, 7]);
/// 2.16.840.1.101.3.4.1.42
const AES_256_CBC: ConstOid = Oid(&[96, 134, 72, 1, 101, 3, 4, 1, 42]);

/// An RSA key that opens one envelope.
pub(super) struct Recipient {
    private_key: OaepPrivateDecryptingKey,
    public_key: PublicKeyX509Der<'static>,
}

impl Recipient {
    pub(super) fn generate() -> Result<Self, Unspecified> {
        Self::new(PrivateDecryptingKey::generate(KeySize::Rsa2048)?)
    }

    pub(super) fn new(key: PrivateDecryptingKey) -> Result<Self, Unspecified> {
        let public_key = key.public_key().as_der()?;
        Ok(Self { private_key: OaepPrivateDecryptingKey::new(key)?, public_key })
    }

    /// The SubjectPublicKeyInfo, in DER.
    pub(super) fn public_key(&self) -> &[u8] {
        self.public_key.as_ref()
    }

    pub(super) fn open(self, ber: &[u8]) -> Result<Zeroizing<Vec<u8>>, Error> {
        let envelope = Envelope::parse(ber).ok_or(Error::Envelope)?;
        self.decrypt(envelope).map_err(|_| Error::Envelope)
    }

    fn decrypt(&self, envelope: Envelope) -> Result<Zeroizing<Vec<u8>>, Unspecified> {
        if envelope.recipient_id != digest(&SHA256, self.public_key()).as_ref() {
            return Err(Unspecified);
        }
        let mut key = Zeroizing::new(vec![0; self.private_key.min_output_size()]);
        let encrypted_key = &envelope.encrypted_key;
        let key =
            self.private_key.decrypt(&OAEP_SHA256_MGF1SHA256, encrypted_key, &mut key, None)?;
        let key = PaddedBlockDecryptingKey::cbc_pkcs7(UnboundCipherKey::new(&AES_256, key)?)?;
        let iv = DecryptionContext::Iv128(FixedLength::try_from(envelope.iv.as_slice())?);
        let mut content = Zeroizing::new(envelope.content);
        Ok(Zeroizing::new(key.decrypt(&mut content, iv)?.to_vec()))
    }
}

struct Envelope {
    recipient_id: Vec<u8>,
    encrypted_key: Vec<u8>,
    iv: Vec<u8>,
    content: Vec<u8>,
}

impl Envelope {
    fn parse(ber: &[u8]) -> Option<Self> {
        let mut source = decode::SliceSource::new(ber);
        let envelope = Mode::Ber.decode(&mut source, |outer| {
            outer.take_sequence(|content_info| {
                ENVELOPED_DATA.skip_if(content_info)?;
                content_info.take_constructed_if(Tag::CTX_0, |it| it.take_sequence(Self::take))
            })
        });
        envelope.ok().filter(|_| source.is_empty())
    }

    fn take(data: &mut Fields<'_, impl Bytes>) -> Parsed<Self> {
        data.skip_u8_if(2)?;
        let (recipient_id, encrypted_key) =
            data.take_set(|set| set.take_sequence(take_recipient))?;
        data.take_sequence(|info| {
            DATA.skip_if(info)?;
            let iv = info.take_sequence(|algorithm| {
                AES_256_CBC.skip_if(algorithm)?;
                take_octets(algorithm, Tag::OCTET_STRING)
            })?;
            Ok(Self { recipient_id, encrypted_key, iv, content: take_octets(info, Tag::CTX_0)? })
        })
    }
}

fn take_recipient(recipient: &mut Fields<'_, impl Bytes>) -> Parsed<(Vec<u8>, Vec<u8>)> {
    recipient.skip_u8_if(2)?;
    let id = take_octets(recipient, Tag::CTX_0)?;
    // The parameters get no say: anything but the SHA-256 that was asked for fails to decrypt.
    recipient.take_sequence(|algorithm| {
        RSAES_OAEP.skip_if(algorithm)?;
        algorithm.skip_all()
    })?;
    Ok((id, take_octets(recipient, Tag::OCTET_STRING)?))
}

/// Takes a string that comes whole or in chunks.
fn take_octets(fields: &mut Fields<'_, impl Bytes>, tag: Tag) -> Parsed<Vec<u8>> {
    fields.take_value_if(tag, |content| {
        if content.is_primitive() {
            return Ok(OctetString::from_content(content)?.into_bytes().into());
        }
        let (chunks, mut octets) = (content.as_constructed()?, Vec::new());
        while let Some(chunk) =
            chunks.take_opt_primitive_if(Tag::OCTET_STRING, |it| it.take_all())?
        {
            octets.extend(chunk);
        }
        Ok(octets)
    })
}

type Fields<'a, S> = decode::Constructed<'a, S>;
type Parsed<T> = Result<T, DecodeError<Infallible>>;

trait Bytes: Source<Error = Infallible> {}

impl<S: Source<Error = Infallible>> Bytes for S {}

#[cfg(test)]
mod tests {
    use rustls::pki_types::PrivatePkcs8KeyDer;
    use rustls::pki_types::pem::PemObject;

    use super::*;

    struct Case {
        key: PrivateDecryptingKey,
        ber: Vec<u8>,
        content: Vec<u8>,
        plaintext: Vec<u8>,
    }

    impl Case {
        fn all() -> impl Iterator<Item = Self> {
            crate::vectors::cases("kms").into_iter().map(|(folder, ber, facts)| {
                let key = PrivatePkcs8KeyDer::from_pem_file(folder.join("test-key.pem")).unwrap();
                let key = PrivateDecryptingKey::from_pkcs8(key.secret_pkcs8_der()).unwrap();
                let [content, plaintext] = ["encrypted_content", "plaintext"]
                    .map(|name| hex::decode(facts[name].as_str().unwrap()).unwrap());
                Self { key, ber, content, plaintext }
            })
        }

        fn open(&self, ber: &[u8]) -> Option<Vec<u8>> {
            match Recipient::new(self.key.clone()).unwrap().open(ber) {
                Ok(plaintext) => Some(plaintext.to_vec()),
                Err(Error::Envelope) => None,
                Err(other) => panic!("a second kind of failure: {other}"),
            }
        }
    }

    #[test]
    fn real_envelopes_open() {
        for case in Case::all() {
            assert_eq!(case.open(&case.ber).unwrap(), case.plaintext);
        }
    }

    #[test]
    fn the_content_may_be_primitive_or_in_several_chunks() {
        for case in Case::all() {
            // As recorded: `[0]`, one chunk, and five ends of indefinite lengths.
            let before = &case.ber[..case.ber.len() - 14 - case.content.len()];
            let value = |tag, bytes: &[u8]| [&[tag, bytes.len() as u8], bytes].concat();
            let chunks: Vec<_> = case.content.chunks(5).flat_map(|it| value(0x04, it)).collect();
            let indefinite = [&[0xa0, 0x80], &chunks[..], &[0, 0]].concat();
            for content in [value(0x80, &case.content), value(0xa0, &chunks), indefinite] {
                let ber = [before, &content, &[0; 8]].concat();
                assert_eq!(case.open(&ber).unwrap(), case.plaintext);
            }
        }
    }

    #[test]
    fn every_failure_looks_the_same() {
        for case in Case::all() {
            for length in 0..case.ber.len() {
                assert_eq!(case.open(&case.ber[..length]), None, "cut to {length}");
            }
            assert_eq!(case.open(&[&case.ber[..], &[0]].concat()), None);
            let stranger = Recipient::generate().unwrap().open(&case.ber);
            assert!(matches!(stranger, Err(Error::Envelope)));

            // The key transport's parameters are at 78 to 126, and nothing reads them.
            for index in 0..case.ber.len() {
                for flipped in [0x01, 0x80] {
                    let mut altered = case.ber.clone();
                    altered[index] ^= flipped;
                    let same = case.open(&altered).is_some_and(|found| found == case.plaintext);
                    assert!(!same || (78..127).contains(&index), "byte {index}");
                }
            }
        }
    }
}
