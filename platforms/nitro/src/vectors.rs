//! Documents and envelopes that AWS made, from `shared/vectors` beside the checkout.

use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::Value;

/// Each case's folder, evidence and facts. Where they are absent there are none; in CI it fails.
pub(crate) fn cases(kind: &str) -> Vec<(PathBuf, Vec<u8>, Value)> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../../shared/vectors/attestation");
    let Ok(folders) = root.join(kind).read_dir() else {
        assert!(std::env::var_os("CI").is_none(), "CI needs the vectors in {}", root.display());
        // The test harness captures `eprintln!`, but not this.
        let _ = writeln!(std::io::stderr(), "SKIPPED: ../shared/vectors/attestation is absent");
        return Vec::new();
    };
    let case = |folder: PathBuf| {
        let [evidence, facts] =
            ["evidence.bin", "expect.json"].map(|name| std::fs::read(folder.join(name)).unwrap());
        (folder, evidence, serde_json::from_slice(&facts).unwrap())
    };
    folders.map(|folder| case(folder.unwrap().path())).collect()
}
