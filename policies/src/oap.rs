//! `oap/TENANT.toml`: a tenant's terms for OAP payments.

use std::collections::BTreeMap;

use kcs_formats::oap::{Key, Settings};
use kcs_formats::text::quoted;

use crate::files::Reader;
use crate::settings::expect_version;
use crate::{Error, Tenant};

pub(crate) fn read_all(
    reader: &mut Reader<'_>,
    tenants: &mut BTreeMap<String, Tenant>,
) -> Result<(), Error> {
    // `kcs dev --policy` adds the tenant to a bundle that has none.
    let is_template = tenants.is_empty();
    for (id, source) in reader.open_all("oap/", ".toml") {
        expect_version(source)?;
        let settings: Settings = source.toml()?;
        if let Some(did) = settings.keys.keys().find(|did| Key::from_did(did.as_str()).is_some()) {
            let cause = "a did:key holds its own key, and cannot be given another";
            return Err(source.error_at_match(did.as_str(), 0, cause));
        }
        match tenants.get_mut(id) {
            Some(tenant) => tenant.oap = Settings { is_enabled: true, ..settings },
            None if is_template => {}
            None => {
                let error = source.error(format!("the bundle has no tenant {}", quoted(id)));
                return Err(error.with_hint("name the file as the one in tenants/"));
            }
        }
    }
    Ok(())
}
