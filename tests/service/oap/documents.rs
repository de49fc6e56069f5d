//! What the host publishes.

use super::*;
use crate::service::harness::{http_get, parse};

#[test]
fn the_host_serves_the_document_of_each_alias_and_wallet_json() {
    let payer = Payer::on(Dev::start(&[]));
    let get = |path: &str| http_get(&format!("{}/{path}", payer.dev.http));
    let key = text(&payer.dids["agent_did"]).strip_prefix("did:key:").unwrap();
    assert_eq!(payer.dids["agent_did_web"], format!("did:web:wallet.kcs.test:oap:{key}"));
    for (paths, name) in [
        ([".well-known/did.json".into(), "tenants/dev/did.json".into()], "wallet_did"),
        ([format!("oap/{key}/did.json"), format!("tenants/dev/oap/{key}/did.json")], "agent_did"),
    ] {
        for document in paths.map(|path| parse(&get(&path).1)) {
            assert_eq!(document["id"], payer.dids[format!("{name}_web")]);
            assert_eq!(document["alsoKnownAs"][0], payer.dids[name]);
        }
    }
    for path in ["oap/z6Mk%22/did.json", &format!("tenants/other/oap/{key}/did.json")] {
        assert_eq!(get(path).0, 404);
    }
    let wallet = payer.dev.kcs("oap wallet").exits(0);
    assert_eq!(wallet["regulatory_license"]["classification"], "sandbox");
    for path in [".well-known/oap/wallet.json", "tenants/dev/wallet.json"] {
        assert_eq!(parse(&get(path).1), wallet);
    }

    let mandate = with(payer.mandate(), "/wallet_did", payer.dids["wallet_did_web"].clone());
    payer.register(&mandate).exits(0);
    assert_eq!(payer.pay("a", "1").exits(0)["signature"]["by"], "did:web:wallet.kcs.test");
}
