//! The TPM platform on swtpm. Run these with `--features tpm`.
#![cfg(test)]

#[cfg(feature = "tpm")]
mod bench;
#[cfg(feature = "tpm")]
mod dev;
#[cfg(feature = "tpm")]
mod device;
#[cfg(feature = "tpm")]
mod launcher;
#[cfg(feature = "tpm")]
mod quotes;
#[cfg(feature = "tpm")]
mod registers;
#[cfg(feature = "tpm")]
mod resident_keys;
#[cfg(feature = "tpm")]
mod sealing;

#[cfg(not(feature = "tpm"))]
#[test]
fn a_build_without_the_platform_says_how_to_get_it() {
    let failed = crate::support::dev::Dev::stopped().restart(&["--platform", "tpm"]);
    let (code, log) = failed.unwrap_err();
    assert_eq!(code, 2);
    assert!(log.contains("--features tpm"), "{log}");
}
