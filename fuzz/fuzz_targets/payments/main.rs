//! PWMA, with DPoP and status lists, and OAP.

#![no_main]

mod intents;
mod oap;
mod tokens;

kcs_fuzz::target![
    intents::MANDATE,
    intents::OTHER_PROFILES,
    intents::ACTION,
    intents::CHECKOUT,
    tokens::ISSUED,
    tokens::DPOP,
    tokens::STATUS_BITS,
    tokens::PUBLICATION,
    oap::STORY,
    oap::SCALARS,
];
