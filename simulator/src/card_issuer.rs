//! A Verifiable Intent issuer that gives a card to whoever asks.

use std::io;
use std::path::Path;

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use kcs_attestation::Hex;
use kcs_formats::base64url::encode;
use kcs_formats::jose::{Algorithm, Jwk, PublicKey};
use kcs_formats::json::Value;
use kcs_formats::{Code, Digest, Refusal, UnixTime};
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::net::TcpListener;

use crate::{Error, files, random};

/// The profile that the reference SDK expects unless it is told otherwise.
const VCT: &str = "https://credentials.mastercard.com/card";
const LIFETIME_SECONDS: u64 = 365 * 86_400;

/// Issues real L1 credentials, for a card that does not exist.
pub struct CardIssuer {
    pair: EcdsaKeyPair,
    public: Jwk,
}

impl CardIssuer {
    /// The `iss` of its credentials.
    pub const ISS: &str = "https://cards.kcs.test";

    /// Where [`CardIssuer::serve`] publishes the keys.
    pub const JWKS_PATH: &str = "/.well-known/jwks.json";

    /// The issuer whose key is in `path`. If there is no such file, a new key is put there.
    pub fn open(path: &Path) -> Result<Self, Error> {
        if !path.exists() {
            let pkcs8 = EcdsaKeyPair::generate(&ES256)?.to_pkcs8v1()?;
            files::save(path, &Stored { pkcs8: Hex(pkcs8.as_ref().to_vec()) })?;
        }
        let Stored { pkcs8 } = files::load(path)?;
        let pair = EcdsaKeyPair::from_pkcs8(&ES256, &pkcs8.0)?;
        let key = PublicKey::from_p256_point(pair.public_key().as_ref()).ok_or(Error::Crypto)?;
        Ok(Self { pair, public: Jwk { kid: Some(key.thumbprint().to_base64url()), key } })
    }

    /// Its public keys.
    pub fn jwks(&self) -> Value {
        json!({"keys": [self.public.to_json()]})
    }

    /// The table that makes a tenant trust it, given the path of [`CardIssuer::jwks`].
    pub fn policy_entry(keys_path: &str) -> String {
        format!("[[vi_issuers]]\niss = {:?}\nkeys = {keys_path:?}\n", Self::ISS)
    }

    /// An L1 that binds `user` for a year. The holder's `email` is its one disclosure.
    pub fn issue(&self, user: &PublicKey, now: UnixTime) -> Result<String, Error> {
        if user.algorithm() != Algorithm::Es256 {
            let message = "the user's key must be a P-256 key";
            return Err(Refusal::new(Code::Unsupported, "key", message).into());
        }
        let email = json!([encode(random::<16>()?), "email", "holder@cards.kcs.test"]);
        let email = encode(email.to_string());
        let header = json!({"alg": "ES256", "typ": "sd+jwt", "kid": self.public.kid});
        let claims = json!({
            "iss": Self::ISS,
            "sub": user.thumbprint().to_base64url(),
            "iat": now.0,
            "exp": now.plus(LIFETIME_SECONDS).0,
            "vct": VCT,
            "cnf": {"jwk": user.to_json()},
            "pan_last_four": "0000",
            "scheme": "simulated",
            "_sd": [Digest::of(&email).to_base64url()],
            "_sd_alg": "sha-256",
        });
        let input = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
        let signature = self.pair.sign(&SystemRandom::new(), input.as_bytes())?;
        Ok(format!("{input}.{}~{email}~", encode(signature)))
    }

    /// Publishes the JWKS over HTTP, until the future is dropped.
    pub async fn serve(&self, listener: TcpListener) -> io::Result<()> {
        let reply = ([(CONTENT_TYPE, "application/json")], self.jwks().to_string());
        axum::serve(listener, Router::new().route(Self::JWKS_PATH, get(reply))).await
    }
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Stored {
    pkcs8: Hex,
}
