//! `TPM2_NV_Extend`, encoded here because tss-esapi 7 lacks it and 8 needs a newer libtss2.
//!
//! Its session needs no salt: the command holds nothing secret, and the HMAC's key is the index's
//! 256-bit secret. Nor is its answer believed, since the caller reads the register back.

use std::io::{self, ErrorKind, Read, Write};

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::hmac::{self, HMAC_SHA256};
use tss_esapi::constants::response_code::Tss2ResponseCodeKind as Code;
use tss_esapi::constants::tss::{
    TPM2_ALG_NULL, TPM2_ALG_SHA256, TPM2_CC_FlushContext, TPM2_CC_NV_Extend,
    TPM2_CC_StartAuthSession, TPM2_RH_NULL, TPM2_SE_HMAC, TPM2_ST_NO_SESSIONS, TPM2_ST_SESSIONS,
};

use crate::Error;
use crate::register::Register;

const HEADER_BYTES: usize = 10;
const MAX_RESPONSE_BYTES: usize = 4096;
/// Without `continueSession`, a command that succeeds ends its session.
const SESSION_ATTRIBUTES: [u8; 1] = [0];
/// The TPM has not carried out the command, and asks to get it again.
const AGAIN: [Code; 3] = [Code::Retry, Code::Yielded, Code::Testing];
const SUBMISSIONS: usize = 5;

/// A device or a socket that takes the bytes of commands.
pub(crate) trait Wire: Read + Write {}

impl<T: Read + Write> Wire for T {}

/// The TPM refuses unless the index has this `name`, and so the attributes that we expect.
pub(crate) fn extend(
    wire: &mut dyn Wire,
    register: Register<'_>,
    name: &[u8],
    input: &[u8; 32],
) -> Result<(), Error> {
    let mut nonce = [0; 32];
    aws_lc_rs::rand::fill(&mut nonce).map_err(io::Error::other)?;
    let (session, tpm_nonce) = start_session(wire, &nonce)?;

    let (index, data) = (register.index.to_be_bytes(), sized(input));
    // The index is both what authorises the command and what it changes.
    let command = digest(&SHA256, &[&TPM2_CC_NV_Extend.to_be_bytes(), name, name, &data].concat());
    let signed = [command.as_ref(), &nonce, &tpm_nonce, &SESSION_ATTRIBUTES].concat();
    let proof = hmac::sign(&hmac::Key::new(HMAC_SHA256, register.secret), &signed);
    let area = [&session[..], &sized(&nonce), &SESSION_ATTRIBUTES, &sized(proof.as_ref())].concat();
    let body: [&[u8]; 5] = [&index, &index, &(area.len() as u32).to_be_bytes(), &area, &data];

    submit(wire, TPM2_ST_SESSIONS, TPM2_CC_NV_Extend, &body).map(drop).inspect_err(|_| {
        let _ = submit(wire, TPM2_ST_NO_SESSIONS, TPM2_CC_FlushContext, &[&session]);
    })
}

/// Returns the session's handle and the TPM's nonce.
fn start_session(wire: &mut dyn Wire, nonce: &[u8; 32]) -> Result<([u8; 4], Vec<u8>), Error> {
    let (no_key, no_salt) = (TPM2_RH_NULL.to_be_bytes(), sized(&[]));
    let (no_cipher, sha256) = (TPM2_ALG_NULL.to_be_bytes(), TPM2_ALG_SHA256.to_be_bytes());
    let body: [&[u8]; 7] =
        [&no_key, &no_key, &sized(nonce), &no_salt, &[TPM2_SE_HMAC], &no_cipher, &sha256];
    match *submit(wire, TPM2_ST_NO_SESSIONS, TPM2_CC_StartAuthSession, &body)? {
        [a, b, c, d, _, _, ref tpm_nonce @ ..] => Ok(([a, b, c, d], tpm_nonce.to_vec())),
        _ => Err(Error::Answer("no session")),
    }
}

/// Returns what follows the response's header.
fn submit(wire: &mut dyn Wire, tag: u16, code: u32, body: &[&[u8]]) -> Result<Vec<u8>, Error> {
    let body = body.concat();
    let size = ((HEADER_BYTES + body.len()) as u32).to_be_bytes();
    let command = [&tag.to_be_bytes()[..], &size, &code.to_be_bytes(), &body].concat();
    for _ in 1..SUBMISSIONS {
        match exchange(wire, &command) {
            Err(error) if error.is(&AGAIN) => {}
            result => return result,
        }
    }
    exchange(wire, &command)
}

fn exchange(wire: &mut dyn Wire, command: &[u8]) -> Result<Vec<u8>, Error> {
    wire.write_all(command)?;
    // An older kernel drops what the first read leaves, so each read asks for the most.
    let (mut response, mut buffer) = (Vec::new(), [0; MAX_RESPONSE_BYTES]);
    while response.len() < MAX_RESPONSE_BYTES {
        let length = wire.read(&mut buffer)?;
        if length == 0 {
            return Err(io::Error::from(ErrorKind::UnexpectedEof).into());
        }
        response.extend(buffer.iter().take(length));
        if let [_, _, s0, s1, s2, s3, c0, c1, c2, c3, ref rest @ ..] = *response
            && response.len() >= u32::from_be_bytes([s0, s1, s2, s3]) as usize
        {
            return match u32::from_be_bytes([c0, c1, c2, c3]) {
                0 => Ok(rest.to_vec()),
                code => Err(tss_esapi::Error::Tss2Error(code.into()).into()),
            };
        }
    }
    Err(Error::Answer("a response that is too long"))
}

/// A `TPM2B`.
fn sized(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u16).to_be_bytes(), bytes].concat()
}
