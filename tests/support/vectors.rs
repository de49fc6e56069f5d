//! Finds the outside test data, which is kept in `shared/vectors` beside the checkout.

use std::io::Write;
use std::path::{Path, PathBuf};

/// The folder `name` of the vectors. Where they are absent a test says so and skips; in CI it fails.
pub(crate) fn folder(name: &str) -> Option<PathBuf> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../shared/vectors");
    if root.is_dir() {
        return Some(root.join(name));
    }
    assert!(std::env::var_os("CI").is_none(), "CI needs the vectors in {}", root.display());
    // The test harness captures `eprintln!`, but not this.
    writeln!(std::io::stderr(), "SKIPPED: ../shared/vectors/{name} is absent").unwrap();
    None
}

/// The entries of `folder`, in order.
pub(crate) fn entries(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.sort();
    paths
}

/// The JSON file at `path`.
pub(crate) fn json(path: &Path) -> serde_json::Value {
    serde_json::from_slice(&std::fs::read(path).unwrap()).unwrap()
}
