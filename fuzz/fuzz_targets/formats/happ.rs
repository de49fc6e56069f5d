//! Action Intents, and the credentials that approve them.

use std::sync::LazyLock;

use kcs_formats::happ::{self, Intent, Level, Owner, Provider, SigningView, Terms};
use kcs_formats::{UnixTime, json};
use kcs_fuzz::seeds::{from_json, json_vectors};
use kcs_fuzz::signing::{ISSUER, open};
use kcs_fuzz::{Parser, accepted, bytes, value};
use serde_json::{Value, json};

const NOW: UnixTime = UnixTime(1_798_146_080);
const SERVICE: &str = "did:web:kcs.example";

static ASKED: LazyLock<Intent> = LazyLock::new(|| Intent::parse(&bytes(&intent())).unwrap());
static PROVIDER: LazyLock<Provider> = LazyLock::new(|| Provider {
    issuer: "did:web:pp.example".into(),
    typ: "HAPP-CC".into(),
    signing_view: SigningView::Sdk,
    max_level: Level::Three,
    keys: ISSUER.key_set(),
});
static OWNER: LazyLock<Owner> =
    LazyLock::new(|| Owner::new(&PROVIDER.issuer, "test", br#"{"user":"alice"}"#).unwrap());

pub const INTENT: Parser = Parser {
    name: "happ_intent",
    check: |input| {
        accepted(Owner::new(&PROVIDER.issuer, "test", input));
        let intent = accepted(Intent::parse(input))?;
        let canonical = json::canonical(intent.to_json()).unwrap();
        let again = Intent::parse(canonical.as_bytes()).unwrap();
        assert_eq!(again.hash(), intent.hash());
        for view in [SigningView::Sdk, SigningView::RustProvider] {
            assert_eq!(again.presentation_hash(view), intent.presentation_hash(view));
        }
        Some(())
    },
    seeds: || from_json(json_vectors("happ/upstream").chain([intent()])),
};

pub const CREDENTIAL: Parser = Parser {
    name: "happ_credential",
    check: |input| {
        let opened = value(input)?;
        happ::credential_from_response(&opened);
        let terms = Terms {
            providers: std::slice::from_ref(&PROVIDER),
            audience: SERVICE,
            owners: &[OWNER.digest()],
            min_level: Level::Two,
            clock_skew: 30,
            max_age: 300,
        };
        let approval = accepted(happ::verify(&ISSUER.jws(&opened), &ASKED, &terms, NOW))?;
        let claims = &opened["claims"];
        assert_eq!(claims["intent_hash"], ASKED.hash().to_string());
        assert_eq!(claims["identityBinding"]["subject"], *OWNER.subject());
        assert_eq!(claims["aud"], SERVICE);
        assert!(claims["exp"].as_u64().unwrap() >= NOW.0 - 30);
        assert!((Level::Two..=Level::Three).contains(&approval.level()));
        assert!(approval.keep_until() >= NOW);
        Some(())
    },
    seeds: || {
        let claims =
            happ::credential_claims(&ASKED, &PROVIDER, &OWNER, Level::Two, ASKED.id(), NOW);
        let own = json!({"header": {"alg": "ES256", "typ": "HAPP-CC"}, "claims": claims});
        let recorded = json_vectors("happ/credentials").take(4).filter_map(|case| {
            let claims = open(case["credential"].as_str()?, "")?["claims"].take();
            Some(json!({"header": own["header"], "claims": claims}))
        });
        from_json(recorded.chain([own.clone()]))
    },
};

fn intent() -> Value {
    json!({
        "version": "0.3",
        "intentId": "00000000-0000-4000-8000-000000000001",
        "issuedAt": NOW.to_string(),
        "audience": {"id": SERVICE, "name": "Service"},
        "agent": {"id": "did:web:agent.example", "name": "Agent"},
        "action": {"type": "vault.unlock", "parameters": {"vault": "cold"}},
        "constraints": {"expiresAt": NOW.plus(600).to_string(), "oneTime": true},
        "display": {"language": "en", "title": "Unlock", "summary": "Unlock the vault."},
    })
}
