//! TPM quotes.

use aws_lc_rs::digest::{self, SHA256, SHA384};
use aws_lc_rs::encoding::{AsDer, PublicKeyX509Der};
use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{
    ECDSA_P256_SHA256_FIXED_SIGNING, ECDSA_P384_SHA384_FIXED_SIGNING, EcdsaKeyPair, KeyPair,
};

use super::{Exchange, Machine};
use crate::{Freshness, Hex, Platform, tpm};

const PCR_VALUES: [u8; 64] = [0x50; 64];

// Offsets in a quote with no signer's name and 32 bytes of qualifying data.
const MAGIC: usize = 0;
const TYPE: usize = 5;
const BANK_COUNT: usize = 70;
const BANK: usize = 72;
const BITMAP: usize = 74;

#[test]
fn a_quote_binds_the_session() {
    Tpm::p256().assert_binds_the_session();
    Tpm::p384().assert_binds_the_session();
}

#[test]
fn a_tpm_can_give_a_counter() {
    Tpm::p256().stating(|s| s.freshness = Freshness::TpmCounter).verify_as_a_client().unwrap();
}

#[test]
fn a_peer_cannot_name_its_own_key() {
    let sent = Tpm::p256().exchange().with(|x| {
        x.files = x.expected.tpm.attestation_keys.drain(..).map(|key| key.0).collect();
    });
    assert_eq!(sent.refusal(), "expectations");
    sent.inspect().unwrap();

    let pinned = sent.with(|x| x.expected.tpm.attestation_keys.push(Tpm::p256().public_key()));
    assert_eq!(pinned.refusal(), "signature");
    assert_eq!(pinned.inspect().unwrap_err().rule(), "signature");
}

#[test]
fn the_selection_must_be_pinned_and_match() {
    let pinning = |pcrs: &[u16]| {
        Tpm::p256().exchange().with(|x| x.expected.tpm.pcrs = pcrs.iter().copied().collect())
    };
    assert_eq!(pinning(&[]).refusal(), "expectations");
    pinning(&[7, 16]).assert_refused("expectations", "reset");
    pinning(&[7, 23]).assert_refused("expectations", "reset");
    assert_eq!(pinning(&[7]).refusal(), "pcr_selection");

    let same_values_elsewhere =
        editing(|quote| quote[BITMAP..][..3].copy_from_slice(&[0, 0, 0x81]));
    same_values_elsewhere.assert_refused("pcr_selection", "PCRs [7, 11], found [16, 23]");
}

#[test]
fn the_values_must_match_the_digest() {
    let exchange = Tpm::p256().exchange().with(|x| *x.evidence.last_mut().unwrap() ^= 1);
    assert_eq!(exchange.refusal(), "pcr_values");
}

#[test]
fn sha1_is_refused_for_a_live_peer() {
    assert_eq!(editing(|quote| quote[BANK] = 0x04).refusal(), "weak_quote");
    assert_eq!(signed_with(&[0x00, 0x14, 0x00, 0x04, 0, 0]).refusal(), "weak_quote");
}

#[test]
fn a_bare_quote_is_refused_for_a_live_peer() {
    let tpm = Tpm::p256();
    tpm.exchange().with(|x| x.evidence = tpm.quote([0; 32])).assert_refused("unsupported", "bare");
}

#[test]
fn an_ill_formed_quote_is_refused() {
    editing(|quote| quote[MAGIC] = 0).assert_refused("malformed", "magic");
    editing(|quote| quote[TYPE] = 0x17).assert_refused("malformed", "type");
    editing(|quote| quote.push(0)).assert_refused("malformed", "bytes follow");
    editing(|quote| quote[BANK_COUNT] = 2).assert_refused("unsupported", "banks");
    editing(|quote| quote[BANK] = 0x12).assert_refused("unsupported", "hash");
    assert_eq!(tpm::evidence(&[], &[], &[0; 4097]).unwrap_err().rule(), "too_large");
}

#[test]
fn an_ill_formed_signature_is_refused() {
    signed_with(&[0x00, 0x05, 0x00, 0x0b]).assert_refused("unsupported", "scheme");
    let oversized = [&[0x00, 0x18, 0x00, 0x0b][..], &sized(&[1; 33]), &sized(&[1; 32])].concat();
    signed_with(&oversized).assert_refused("malformed", "too long");
}

#[test]
fn a_scalar_may_lack_its_leading_zero() {
    let tpm = Tpm::p256();
    let full_length = 4 + 2 * (2 + 32);
    let quote = tpm.quote([0; 32]);
    let short =
        std::iter::repeat_with(|| tpm.sign(&quote)).find(|s| s.len() < full_length).unwrap();
    let evidence = tpm::evidence(&quote, &short, &PCR_VALUES).unwrap();
    tpm.exchange().with(|x| x.evidence = evidence).inspect().unwrap();
}

#[test]
fn no_byte_of_the_container_can_change() {
    let mut exchange = Tpm::p256().exchange();
    let original = exchange.evidence.clone();
    for at in 0..original.len() {
        exchange.evidence = original.clone();
        exchange.evidence[at] ^= 1 << (at % 8);
        exchange.verify().unwrap_err();
        exchange.evidence.truncate(at);
        exchange.verify().unwrap_err();
    }
    exchange.evidence = [&original[..], &[0]].concat();
    exchange.assert_refused("malformed", "bytes follow");
}

fn editing(edit: fn(&mut Vec<u8>)) -> Exchange {
    Tpm { edit, ..Tpm::p256() }.exchange()
}

fn signed_with(signature: &[u8]) -> Exchange {
    let tpm = Tpm::p256();
    let evidence = tpm::evidence(&tpm.quote([0; 32]), signature, &PCR_VALUES).unwrap();
    tpm.exchange().with(|x| x.evidence = evidence)
}

/// A TPM that quotes PCRs 7 and 11 of its SHA-256 bank.
struct Tpm {
    key: EcdsaKeyPair,
    hash: &'static digest::Algorithm,
    hash_id: u8,
    edit: fn(&mut Vec<u8>),
}

impl Tpm {
    fn p256() -> Self {
        let key = EcdsaKeyPair::generate(&ECDSA_P256_SHA256_FIXED_SIGNING).unwrap();
        Self { key, hash: &SHA256, hash_id: 0x0b, edit: |_| {} }
    }

    fn p384() -> Self {
        let key = EcdsaKeyPair::generate(&ECDSA_P384_SHA384_FIXED_SIGNING).unwrap();
        Self { key, hash: &SHA384, hash_id: 0x0c, edit: |_| {} }
    }

    fn public_key(&self) -> Hex {
        let der: PublicKeyX509Der<'_> = self.key.public_key().as_der().unwrap();
        Hex(der.as_ref().to_vec())
    }

    fn quote(&self, qualifying_data: [u8; 32]) -> Vec<u8> {
        let clock_and_firmware = [0; 25];
        let selection = [0, 0, 0, 1, 0x00, 0x0b, 3, 0x80, 0x08, 0x00];
        let mut quote = [
            &b"\xffTCG\x80\x18"[..],
            &sized(&[]),
            &sized(&qualifying_data),
            &clock_and_firmware,
            &selection,
            &sized(digest::digest(self.hash, &PCR_VALUES).as_ref()),
        ]
        .concat();
        (self.edit)(&mut quote);
        quote
    }

    fn sign(&self, quote: &[u8]) -> Vec<u8> {
        let signature = self.key.sign(&SystemRandom::new(), quote).unwrap();
        let scalars = signature.as_ref().chunks(self.hash.output_len());
        let scalars = scalars.flat_map(|scalar| sized(scalar.strip_prefix(&[0]).unwrap_or(scalar)));
        [0x00, 0x18, 0x00, self.hash_id].into_iter().chain(scalars).collect()
    }
}

impl Machine for Tpm {
    const PLATFORM: Platform = Platform::Tpm;

    fn present(&self, binding: [u8; 32]) -> Exchange {
        let quote = self.quote(binding);
        let evidence = tpm::evidence(&quote, &self.sign(&quote), &PCR_VALUES).unwrap();
        Exchange::new(evidence, digest::digest(self.hash, &PCR_VALUES).as_ref()).with(|x| {
            x.expected.tpm.attestation_keys = vec![self.public_key()];
            x.expected.tpm.pcrs = [7, 11].into();
        })
    }
}

fn sized(bytes: &[u8]) -> Vec<u8> {
    [&u16::try_from(bytes.len()).unwrap().to_be_bytes(), bytes].concat()
}
