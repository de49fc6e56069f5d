//! Writes a `CiphertextForRecipient` as KMS does: CMS EnvelopedData with indefinite lengths.

use aws_lc_rs::cipher::{AES_256, PaddedBlockEncryptingKey, UnboundCipherKey};
use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rsa::{OAEP_SHA256_MGF1SHA256, OaepPublicEncryptingKey, PublicEncryptingKey};
use yasna::models::ObjectIdentifier;
use yasna::{DERWriter, Tag, construct_der};

use crate::{Error, random};

const ENVELOPED_DATA: &[u64] = &[1, 2, 840, 113_549, 1, 7, 3];
const DATA: &[u64] = &[1, 2, 840, 113_549, 1, 7, 1];
const RSAES_OAEP: &[u64] = &[1, 2, 840, 113_549, 1, 1, 7];
const MGF1: &[u64] = &[1, 2, 840, 113_549, 1, 1, 8];
const SHA_256: &[u64] = &[2, 16, 840, 1, 101, 3, 4, 2, 1];
const AES_256_CBC: &[u64] = &[2, 16, 840, 1, 101, 3, 4, 1, 42];

const SEQUENCE: u8 = 0x30;
const CONTEXT_0: u8 = 0xa0;

pub(super) fn seal(public_key: &[u8], mut content: Vec<u8>) -> Result<Vec<u8>, Error> {
    let key = random::<32>()?;
    let cipher = PaddedBlockEncryptingKey::cbc_pkcs7(UnboundCipherKey::new(&AES_256, &key)?)?;
    let context = cipher.encrypt(&mut content)?;
    let iv: &[u8] = (&context).try_into()?;
    let rsa = OaepPublicEncryptingKey::new(PublicEncryptingKey::from_der(public_key)?)?;
    let mut encrypted_key = vec![0; rsa.ciphertext_size()];
    let encrypted_key = rsa.encrypt(&OAEP_SHA256_MGF1SHA256, &key, &mut encrypted_key, None)?;

    let recipients = construct_der(|out| {
        out.write_set(|set| {
            set.next().write_sequence(|fields| {
                fields.next().write_u8(2);
                fields.next().write_tagged_implicit(Tag::context(0), |id| {
                    id.write_bytes(digest(&SHA256, public_key).as_ref());
                });
                algorithm(fields.next(), RSAES_OAEP, oaep_parameters);
                fields.next().write_bytes(encrypted_key);
            })
        });
    });
    let cipher = construct_der(|out| algorithm(out, AES_256_CBC, |out| out.write_bytes(iv)));
    let content = indefinite(CONTEXT_0, &[construct_der(|out| out.write_bytes(&content))]);
    let content = indefinite(SEQUENCE, &[oid(DATA), cipher, content]);
    let data = indefinite(SEQUENCE, &[construct_der(|out| out.write_u8(2)), recipients, content]);
    Ok(indefinite(SEQUENCE, &[oid(ENVELOPED_DATA), indefinite(CONTEXT_0, &[data])]))
}

fn oaep_parameters(out: DERWriter<'_>) {
    let sha256 = |out: DERWriter<'_>| algorithm(out, SHA_256, |out| out.write_null());
    out.write_sequence(|fields| {
        fields.next().write_tagged(Tag::context(0), sha256);
        fields.next().write_tagged(Tag::context(1), |out| algorithm(out, MGF1, sha256));
    });
}

fn algorithm(out: DERWriter<'_>, id: &[u64], parameters: impl FnOnce(DERWriter<'_>)) {
    out.write_sequence(|fields| {
        fields.next().write_der(&oid(id));
        parameters(fields.next());
    });
}

fn oid(arcs: &[u64]) -> Vec<u8> {
    construct_der(|out| out.write_oid(&ObjectIdentifier::from_slice(arcs)))
}

fn indefinite(tag: u8, values: &[Vec<u8>]) -> Vec<u8> {
    [&[tag, 0x80], &values.concat()[..], &[0, 0]].concat()
}
