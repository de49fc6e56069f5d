//! PWMA's JSON Schemas, under a validator that we did not write.

use std::collections::HashMap;
use std::path::PathBuf;

use serde_json::Value;

pub(crate) struct Schemas {
    compiled: boon::Schemas,
    /// By the name of the file, between `pwma-` and the version.
    by_name: HashMap<String, boon::SchemaIndex>,
}

impl Schemas {
    /// They refer to each other by `$id`, so all are loaded before any is compiled.
    pub(crate) fn load(folder: PathBuf) -> Self {
        let (mut compiler, mut ids) = (boon::Compiler::new(), Vec::new());
        compiler.enable_format_assertions();
        for entry in std::fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let schema: Value =
                serde_json::from_slice(&std::fs::read(entry.path()).unwrap()).unwrap();
            let (file, id) = (entry.file_name().into_string().unwrap(), schema["$id"].clone());
            compiler.add_resource(id.as_str().unwrap(), schema).unwrap();
            ids.push((file.trim_start_matches("pwma-").split('.').next().unwrap().to_owned(), id));
        }
        let mut compiled = boon::Schemas::new();
        let mut compile =
            |id: Value| compiler.compile(id.as_str().unwrap(), &mut compiled).unwrap();
        let by_name = ids.into_iter().map(|(name, id)| (name, compile(id))).collect();
        Self { compiled, by_name }
    }

    pub(crate) fn check(&self, name: &str, value: &Value) -> Result<(), String> {
        self.compiled.validate(value, self.by_name[name]).map_err(|error| format!("{error:#}"))
    }

    #[track_caller]
    pub(crate) fn expect(&self, name: &str, value: &Value) {
        assert_eq!(self.check(name, value), Ok(()), "{value}");
    }
}
