//! The terms of `oap/TENANT.toml`.

use kcs_formats::oap::{Rail, Settings};
use serde_json::{Value, json};

use super::terms::{Kind, Section};

pub(super) fn describe(settings: &Settings, terms: &mut Section<'_>) {
    let Settings {
        version: _,
        is_enabled,
        custodial_principal,
        outside_agents,
        require_request_hash,
        keys,
        rails,
        instruments,
        regulatory_license,
        regulatory_regime,
        related_dids,
    } = settings;
    if *is_enabled {
        terms.grant("OAP payments".to_owned());
    }
    if *custodial_principal {
        terms.grant("OAP mandates signed with a custodial principal key".to_owned());
    }
    if *outside_agents {
        terms.grant("OAP mandates for agents whose keys are held elsewhere".to_owned());
    }
    if *require_request_hash {
        terms.add("the demand that OAP sessions carry their request's hash", "", Kind::Restriction);
    }
    for (did, key) in keys {
        terms.add(format!("the OAP key of {did}"), key.did(), Kind::Grant);
    }
    for Rail { key, instruments } in rails {
        let name = format!("OAP rail {} as able to release reservations", key.did());
        match instruments {
            Some(ids) => ids.iter().for_each(|id| terms.grant(format!("{name} on {id:?}"))),
            None => terms.grant(format!("{name} on every instrument")),
        }
    }

    if !instruments.is_empty() {
        terms.add("the limit of OAP sessions to the listed instruments", "", Kind::Restriction);
    }
    for instrument in instruments {
        terms.grant(format!("OAP instrument {}", stated(json!(instrument))));
    }
    if let Some(license) = regulatory_license {
        terms.add("the licence in wallet.json", stated(json!(license)), Kind::Neutral);
    }
    for regime in regulatory_regime {
        terms.add(format!("regulatory regime {regime:?} in wallet.json"), "", Kind::Neutral);
    }
    for did in related_dids {
        terms.add(format!("related DID {did} in wallet.json"), "", Kind::Neutral);
    }
}

fn stated(mut table: Value) -> Value {
    if let Some(members) = table.as_object_mut() {
        members.retain(|_, value| !value.is_null());
    }
    table
}
