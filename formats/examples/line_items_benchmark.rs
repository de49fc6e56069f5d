//! Times the decision on 500 cart rows against 500 mandate lines, and fails at 50 ms.
//!
//! `cargo run --release -p kcs-formats --example line_items_benchmark`

use std::error::Error;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use aws_lc_rs::rand::SystemRandom;
use aws_lc_rs::signature::{ECDSA_P256_SHA256_FIXED_SIGNING as ES256, EcdsaKeyPair, KeyPair};
use kcs_formats::base64url::encode;
use kcs_formats::jose::{KeySet, PublicKey};
use kcs_formats::json::Field;
use kcs_formats::vi::{Delegation, Purchase, TrustedIssuer};
use kcs_formats::{Digest, UnixTime};
use serde_json::{Value, json};

const SIZE: usize = 500;
const RUNS: usize = 101;
const LIMIT: Duration = Duration::from_millis(50);
const NOW: UnixTime = UnixTime(1_773_144_000);

type Outcome<T> = Result<T, Box<dyn Error>>;

fn main() -> Outcome<ExitCode> {
    let mut random = fastrand::Rng::with_seed(1);
    let shapes = [
        ("one product a line", true, lines(|line| vec![line])),
        ("a chain of overlaps", true, lines(|line| vec![line, (line + 1) % SIZE])),
        (
            "a chain, in reverse",
            true,
            lines(|line| vec![SIZE - 1 - line, (2 * SIZE - 2 - line) % SIZE]),
        ),
        (
            "eight products a line",
            true,
            lines(|line| (0..7).map(|_| random.usize(..SIZE)).chain([line * 7 % SIZE]).collect()),
        ),
        ("wildcards only", true, lines(|_| Vec::new())),
        // The first three products are on two lines alone, so one unit has no place.
        (
            "one unit too many",
            false,
            lines(|line| match line {
                0 | 1 => vec![0, 1, 2],
                _ => (0..7).map(|_| random.usize(3..SIZE)).chain([line.max(3)]).collect(),
            }),
        ),
    ];

    let mut is_quick = true;
    for (name, fits, lines) in shapes {
        let times = measure(lines, fits)?;
        let (median, worst) = times.get(RUNS / 2).zip(times.last()).ok_or("there was no run")?;
        println!("{name:<24} median {median:>9.2?}   worst {worst:>9.2?}");
        is_quick &= *median < LIMIT;
    }
    Ok(if is_quick { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// Lines of one unit each, which accept the numbered products that `accepted` gives.
fn lines(mut accepted: impl FnMut(usize) -> Vec<usize>) -> Value {
    let product = |number: usize| json!({"id": number.to_string(), "title": "t"});
    let line = |line| {
        let products: Value = accepted(line).into_iter().map(product).collect();
        json!({"id": "l", "acceptable_items": products, "quantity": 1})
    };
    (0..SIZE).map(line).collect()
}

/// The sorted times of the signer's whole decision: parsing, both signatures and the matching.
fn measure(lines: Value, fits: bool) -> Outcome<Vec<Duration>> {
    let (issuer, user) = (EcdsaKeyPair::generate(&ES256)?, EcdsaKeyPair::generate(&ES256)?);
    let (l1, l2) = credentials(&issuer, &user, lines)?;
    let keys = KeySet::read(Field::root("issuer", &jwk(&issuer)?))?;
    let issuers = [TrustedIssuer { iss: None, keys, credential_types: Vec::new() }];
    let (purchase, mut times) = (purchase().to_string(), Vec::new());
    for _ in 0..RUNS {
        let start = Instant::now();
        let purchase = Purchase::parse(purchase.as_bytes())?;
        let verdict = Delegation::verify(&l1, &l2, &issuers, NOW)?.permit(&purchase, NOW);
        times.push(start.elapsed());
        match verdict {
            Ok(_) if fits => {}
            Err(refusal) if !fits && refusal.rule() == "line_items" => {}
            Ok(_) => return Err("a cart that does not fit was allowed".into()),
            Err(refusal) => return Err(refusal.into()),
        }
    }
    times.sort();
    Ok(times)
}

fn credentials(
    issuer: &EcdsaKeyPair,
    user: &EcdsaKeyPair,
    lines: Value,
) -> Outcome<(String, String)> {
    let claims = json!({
        "iss": "https://bank.example", "sub": "user", "vct": "https://bank.example/card",
        "iat": NOW.0, "exp": NOW.0 + 60, "cnf": {"jwk": jwk(user)?}, "_sd_alg": "sha-256",
    });
    let l1 = format!("{}~", jwt(issuer, "sd+jwt", &claims)?);

    let cnf = json!({"jwk": jwk(&EcdsaKeyPair::generate(&ES256)?)?, "kid": "agent"});
    let disclose = |mandate| encode(json!(["salt", mandate]).to_string());
    let checkout = disclose(json!({
        "vct": "mandate.checkout.open", "cnf": cnf,
        "constraints": [{"type": "mandate.checkout.line_items", "items": lines}],
    }));
    let payment = disclose(json!({
        "vct": "mandate.payment.open", "cnf": cnf, "payment_instrument": card(),
        "constraints": [{"type": "payment.reference", "conditional_transaction_id": hash(&checkout)}],
    }));
    let claims = json!({
        "nonce": "mandate", "aud": "agent", "iat": NOW.0, "exp": NOW.0 + 60,
        "sd_hash": hash(&l1), "_sd_alg": "sha-256",
        "delegate_payload": [{"...": hash(&checkout)}, {"...": hash(&payment)}],
    });
    Ok((l1, format!("{}~{checkout}~{payment}~", jwt(user, "kb-sd-jwt+kb", &claims)?)))
}

fn purchase() -> Value {
    let shop = json!({"name": "Shop", "website": "https://shop.example"});
    let rows: Value = (0..SIZE).map(|row| json!({"id": row.to_string(), "quantity": 1})).collect();
    json!({
        "amount": 1, "currency": "USD", "payee": shop, "merchant": shop, "line_items": rows,
        "payment_instrument": card(), "checkout_jwt": "checkout", "nonce": "order",
        "network_audience": "network", "merchant_audience": "shop",
    })
}

fn card() -> Value {
    json!({"type": "card", "id": "card-1"})
}

fn jwt(key: &EcdsaKeyPair, typ: &str, claims: &Value) -> Outcome<String> {
    let header = json!({"alg": "ES256", "typ": typ, "kid": "key"});
    let input = format!("{}.{}", encode(header.to_string()), encode(claims.to_string()));
    Ok(format!("{input}.{}", encode(key.sign(&SystemRandom::new(), input.as_bytes())?)))
}

fn jwk(key: &EcdsaKeyPair) -> Outcome<Value> {
    Ok(PublicKey::from_p256_point(key.public_key().as_ref()).ok_or("not a P-256 key")?.to_json())
}

fn hash(text: &str) -> String {
    Digest::of(text).to_base64url()
}
