//! The policy of `kcs dev`: a bundle, with the development tenant added.

use std::path::{Path, PathBuf};

use kcs_formats::jose::KeySet;
use kcs_formats::json::{self, Field};
use kcs_policies::{Files, Role};

use super::folder::CALLER;
use super::{Folder, NAME};
use crate::failure::Failure;
use crate::input;

pub(super) fn assemble(
    folder: &Folder,
    policy: Option<&Path>,
    vi_issuers: &[PathBuf],
) -> Result<Files, Failure> {
    let approver = folder.approver()?;
    let roles: Vec<_> = Role::ALL.iter().map(|role| role.as_str()).collect();
    let mut tenant = format!(
        "name = \"KCS development wallet\"\nissuer = \"https://wallet.kcs.test\"\n\
         caller_ca = \"{NAME}/caller-ca.pem\"\n\n\
         [[callers]]\nname = {CALLER:?}\nroles = {roles:?}\n\n{}",
        approver.policy_entry(&format!("{NAME}/approver.json"))
    );
    let mut added = vec![
        (format!("{NAME}/caller-ca.pem"), folder.caller_ca()?),
        (format!("{NAME}/approver.json"), approver.jwk().to_string()),
    ];
    for (index, path) in vi_issuers.iter().enumerate() {
        let keys = input::json(path)?;
        KeySet::read(Field::root(&path.display().to_string(), &keys))?;
        let name = format!("{NAME}/vi-issuer-{index}.json");
        tenant.push_str(&format!("\n[[vi_issuers]]\nkeys = {name:?}\n"));
        added.push((name, json::canonical(&keys)?));
    }
    added.push((format!("tenants/{NAME}.toml"), tenant));

    let mut files = match policy {
        Some(folder) => {
            added.push((format!("{NAME}-setup.cedar"), setup_rule()));
            input::policy_files(folder)?
        }
        None => kcs_policies::development(),
    };
    for (name, text) in added {
        if files.insert(name.clone(), text).is_some() {
            return Err(Failure::Usage(format!(
                "`kcs dev` adds {name} to the bundle; rename yours"
            )));
        }
    }
    Ok(files)
}

/// Lets `kcs dev` make its wallet under rules that reserve that for other callers.
fn setup_rule() -> String {
    format!(
        "@id(\"kcs_dev_setup\")\npermit (\n    principal == Caller::{CALLER:?},\n    \
         action in [Action::\"CreateWallet\", Action::\"AddRecipient\"],\n    resource\n);\n"
    )
}
