//! JSON, JOSE, scalars, HAPP, WebAuthn and Verifiable Intent.

#![no_main]

mod basics;
mod happ;
mod vi;
mod webauthn;

kcs_fuzz::target![
    basics::JSON,
    basics::SCALARS,
    basics::JWK,
    basics::JWS,
    happ::INTENT,
    happ::CREDENTIAL,
    webauthn::RESPONSE,
    webauthn::REGISTRATION,
    webauthn::ASSERTION,
    vi::TEXT,
    vi::PURCHASE,
    vi::PRESENTATION,
    vi::CONSENT,
    vi::CHECKOUT,
];
