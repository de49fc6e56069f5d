//! The first inputs. They are made when a target starts, and none is kept in the repository.

use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::Parser;

/// Writes each parser's seeds to the folder `$KCS_FUZZ_SEEDS`, if that is set.
///
/// A parser that accepts none of its seeds has drifted from the product, and would test nothing.
pub fn plant(parsers: &[Parser]) {
    let Some(folder) = std::env::var_os("KCS_FUZZ_SEEDS").map(PathBuf::from) else { return };
    fs::create_dir_all(&folder).unwrap();
    for (choice, Parser { name, check, seeds }) in (0..).zip(parsers) {
        let seeds = seeds();
        for (index, seed) in seeds.iter().enumerate() {
            let path = folder.join(format!("seed-{name}-{index}"));
            fs::write(path, [&[choice], &seed[..]].concat()).unwrap();
        }
        let accepted = seeds.iter().filter_map(|seed| check(seed)).count();
        eprintln!("{name} accepts {accepted} of its {} seeds", seeds.len());
        assert!(accepted > 0 || seeds.is_empty(), "set KCS_FUZZ_EXPLAIN to see why");
    }
}

/// A path in the checkout.
pub fn checkout(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// The entries of a folder of the outside vectors, or none where those are absent.
pub fn vectors(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(checkout("../shared/vectors").join(folder));
    let mut paths: Vec<_> = entries.into_iter().flatten().map(|it| it.unwrap().path()).collect();
    paths.sort();
    paths
}

/// The JSON files among [`vectors`].
pub fn json_vectors(folder: &str) -> impl Iterator<Item = Value> + use<> {
    vectors(folder).into_iter().filter_map(|path| crate::value(&fs::read(path).ok()?))
}

pub fn from_json(values: impl IntoIterator<Item = Value>) -> Vec<Vec<u8>> {
    values.into_iter().map(|value| crate::bytes(&value)).collect()
}

pub fn from_text(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().to_vec()).collect()
}
