//! Certificates in AMD's shape. rcgen cannot sign with RSA-PSS, so they are written out here.

use aws_lc_rs::encoding::{AsDer, Pkcs8V1Der, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::rsa::KeySize;
use aws_lc_rs::signature::{EcdsaKeyPair, KeyPair, RSA_PSS_SHA384, RsaKeyPair};
use kcs_attestation::{Hex, Tcb};
use serde::{Deserialize, Serialize};
use yasna::models::{ObjectIdentifier, TaggedDerValue};
use yasna::tags::{TAG_GENERALIZEDTIME, TAG_UTCTIME};
use yasna::{Tag, construct_der};

use crate::Error;

const ARK: &str = "KCS simulated ARK";
const ASK: &str = "KCS simulated ASK";
const VCEK: &str = "KCS simulated VCEK";
const AMD: &[u64] = &[1, 3, 6, 1, 4, 1, 3704, 1];

/// What names the VCEK, the ASK and the ARK in a host's table.
const GUIDS: [u128; 3] = [
    0x63da758d_e664_4564_adc5_f4b93be8accd,
    0x4ab7b379_bbac_4fe4_a02f_05aef327c782,
    0xc0b406a4_a803_4952_9743_3fb6014cd0ae,
];

#[derive(Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Vendor {
    pub(super) ark: Hex,
    pub(super) ask: Hex,
    ask_key: Hex,
}

impl Vendor {
    pub(super) fn generate() -> Result<Self, Error> {
        let ark_key = RsaKeyPair::generate(KeySize::Rsa2048)?;
        let ask_key = RsaKeyPair::generate(KeySize::Rsa2048)?;
        let critical = |arc, value: Vec<u8>| {
            sequence(&[oid(&[2, 5, 29, arc]), yasna::encode_der(&true), yasna::encode_der(&value)])
        };
        let is_ca = critical(19, sequence(&[yasna::encode_der(&true)]));
        let signs_certificates = critical(15, construct_der(|out| out.write_bitvec_bytes(&[4], 6)));
        let extensions = [is_ca, signs_certificates];
        let authority = |serial, subject, key: &RsaKeyPair| {
            let key = key.public_key().as_der()?;
            Draft { serial, issuer: ARK, subject, key, extensions: &extensions }.sign(&ark_key)
        };
        let pkcs8: Pkcs8V1Der<'_> = ask_key.as_der()?;
        Ok(Self {
            ark: Hex(authority(1, ARK, &ark_key)?),
            ask: Hex(authority(2, ASK, &ask_key)?),
            ask_key: pkcs8.as_ref().into(),
        })
    }

    /// Like AMD's, the leaf has serial 0, no standard extension, and the chip's id as bare bytes.
    pub(super) fn certify(
        &self,
        vcek: &EcdsaKeyPair,
        id: &[u8],
        tcb: Tcb,
    ) -> Result<Vec<u8>, Error> {
        let extension = |arcs: &[u64], value: &[u8]| {
            sequence(&[oid(&[AMD, arcs].concat()), construct_der(|out| out.write_bytes(value))])
        };
        let levels = [(1, tcb.bootloader), (2, tcb.tee), (3, tcb.snp), (8, tcb.microcode)];
        let levels = levels.map(|(arc, level): (_, u8)| {
            extension(&[3, arc], &construct_der(|out| out.write_u8(level)))
        });
        let extensions = &[&levels[..], &[extension(&[4], id)]].concat();
        let key = vcek.public_key().as_der()?;
        Draft { serial: 0, issuer: ASK, subject: VCEK, key, extensions }
            .sign(&RsaKeyPair::from_pkcs8(&self.ask_key.0)?)
    }
}

/// The VCEK, the ASK and the ARK, as a host attaches them to a report.
pub(super) fn table(certificates: &[Vec<u8>; 3]) -> Vec<u8> {
    const ENTRIES_BYTES: usize = 4 * 24;
    let (mut table, mut offset) = (Vec::new(), ENTRIES_BYTES);
    for (guid, certificate) in GUIDS.into_iter().zip(certificates) {
        table.extend(guid.to_be_bytes());
        table.extend([offset, certificate.len()].map(|it| (it as u32).to_le_bytes()).concat());
        offset += certificate.len();
    }
    table.resize(ENTRIES_BYTES, 0);
    [table, certificates.concat()].concat()
}

struct Draft<'a> {
    serial: u8,
    issuer: &'a str,
    subject: &'a str,
    key: PublicKeyX509Der<'a>,
    extensions: &'a [Vec<u8>],
}

impl Draft<'_> {
    /// It is always valid, since the enclave's clock is simulated and its clients' clocks are not.
    fn sign(self, key: &RsaKeyPair) -> Result<Vec<u8>, Error> {
        let lifetime = [(TAG_UTCTIME, "700101000000Z"), (TAG_GENERALIZEDTIME, "99991231235959Z")];
        let lifetime = lifetime.map(|(tag, time)| {
            let time = TaggedDerValue::from_tag_and_bytes(tag, time.into());
            construct_der(|out| out.write_tagged_der(&time))
        });
        let signed = sequence(&[
            explicit(0, &construct_der(|out| out.write_u8(2))),
            construct_der(|out| out.write_u8(self.serial)),
            pss_with_sha384(),
            name(self.issuer),
            sequence(&lifetime),
            name(self.subject),
            self.key.as_ref().to_vec(),
            explicit(3, &sequence(self.extensions)),
        ]);
        let mut signature = vec![0; key.public_modulus_len()];
        key.sign(&RSA_PSS_SHA384, &SystemRandom::new(), &signed, &mut signature)?;
        let signature =
            construct_der(|out| out.write_bitvec_bytes(&signature, signature.len() * 8));
        Ok(sequence(&[signed, pss_with_sha384(), signature]))
    }
}

fn pss_with_sha384() -> Vec<u8> {
    let sha384 = sequence(&[oid(&[2, 16, 840, 1, 101, 3, 4, 2, 2]), yasna::encode_der(&())]);
    let mgf1 = sequence(&[oid(&[1, 2, 840, 113_549, 1, 1, 8]), sha384.clone()]);
    let salt_bytes = construct_der(|out| out.write_u8(48));
    let parameters =
        sequence(&[explicit(0, &sha384), explicit(1, &mgf1), explicit(2, &salt_bytes)]);
    sequence(&[oid(&[1, 2, 840, 113_549, 1, 1, 10]), parameters])
}

fn name(common_name: &str) -> Vec<u8> {
    let text = construct_der(|out| out.write_utf8_string(common_name));
    let attribute = sequence(&[oid(&[2, 5, 4, 3]), text]);
    sequence(&[construct_der(|out| out.write_set(|set| set.next().write_der(&attribute)))])
}

fn oid(arcs: &[u64]) -> Vec<u8> {
    construct_der(|out| out.write_oid(&ObjectIdentifier::from_slice(arcs)))
}

fn explicit(tag: u64, value: &[u8]) -> Vec<u8> {
    construct_der(|out| out.write_tagged(Tag::context(tag), |out| out.write_der(value)))
}

fn sequence(values: &[Vec<u8>]) -> Vec<u8> {
    construct_der(|out| out.write_sequence(|fields| fields.next().write_der(&values.concat())))
}
