//! What the builders write, under PWMA's own schemas.

#[path = "../../../../tests/support/pwma_schemas.rs"]
mod pwma_schemas;

use kcs_formats::pwma::{Discovery, Event, artifact};

use self::pwma_schemas::Schemas;
use super::actions::{transfer, types, under};
use super::*;

#[test]
fn every_output_validates_against_its_schema() {
    let Some(schemas) = crate::vectors::folder("pwma/schemas").map(Schemas::load) else { return };
    let parent = root(&intent(json!({})));
    for grant in [grant(&intent(json!({})), None), grant(&intent(all_constraints()), Some(&parent))]
    {
        let grant = grant.unwrap().with_status_index(Some(1));
        schemas.expect("mandate-credential", &artifact(&token(grant.unsigned(&ISSUANCE))).unwrap());
    }
    let checkout = permit(&root(&intent(all_constraints())), &action());
    for permit in [checkout, under("bank.pay", json!({}), &transfer())] {
        let capability = artifact(&token(permit.unwrap().unsigned(&ISSUANCE))).unwrap();
        schemas.expect("capability-token", &capability);
        schemas.expect("envelope", &capability["claims"]["envelope"]);
    }
    let event = Event::AgentRevoked { agent_key: holder() };
    schemas.expect("receipt", &artifact(&token(Ok(event.unsigned("w1", &ISSUANCE)))).unwrap());
    schemas
        .expect("metadata", &Discovery::document(ISSUANCE.issuer, &["PWMA-VAULT-PRF"], &types()));
    schemas.expect("intent", &intent_for("agent.register", json!({})));
    schemas.expect("action-instance-acp-checkout", &action());
    assert!(schemas.check("metadata", &Discovery::document("not a URI", &["any"], &[])).is_err());
}
