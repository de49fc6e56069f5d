//! Attestation, the platforms' formats, governance and policy.

#![no_main]

mod evidence;
mod governance;
mod kms;
mod policy;
mod snp;

kcs_fuzz::target![
    evidence::RECORDED,
    evidence::NITRO,
    evidence::TPM,
    evidence::STATEMENT,
    kms::ENVELOPE,
    kms::SEALED,
    snp::GUEST,
    governance::ORDER,
    governance::BACKUP,
    governance::SHARES,
    governance::AUDIT_EXPORT,
    governance::RECORD,
    governance::RECEIPT,
    policy::BUNDLE,
    policy::DATABASE_URL,
    policy::NAMES,
];
