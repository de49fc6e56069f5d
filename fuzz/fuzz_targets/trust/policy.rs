//! What operators write.

use std::fmt::{Debug, Display};
use std::str::FromStr;

use kcs_attestation::Hex;
use kcs_fuzz::seeds::from_text;
use kcs_fuzz::{Parser, join, shown, split, text};
use kcs_governance::{InboxKey, OperatorKey};
use kcs_host::Destination;
use kcs_nitro::KeyArn;
use kcs_policies::{Bundle, DatabaseUrl, Facts, Files, Operation, Request};
use kcs_proto::socket::Address;

use crate::governance::{CHARTER, OPERATOR};

const TENANT: &str = include_str!("../../../policies/tests/data/acme.toml");
const RULES: &str = "@id(\"all\")\npermit (principal, action, resource);\n";

/// A path, then the text that it gets in a bundle that is otherwise sound.
pub const BUNDLE: Parser = Parser {
    name: "bundle",
    check: |input| {
        let [path, content] = split(input).map(text);
        let mut files = files();
        files.insert(path?.into(), content?.into());
        let bundle = shown(Bundle::parse(files))?;
        let is_normal = |text: &String| !text.contains('\r') && !text.starts_with('\u{feff}');
        assert!(bundle.files().values().all(is_normal), "a checkout could change the hash");
        let (tenant, caller, wallet) = ("acme", "api.acme.example", "w");
        let (operation, facts) = (Operation::MintCapability, Facts::default());
        let _ = bundle.decide(&Request { tenant, caller, wallet, operation, facts });
        Some(())
    },
    seeds: || {
        let charter = toml::to_string(&*CHARTER).unwrap();
        let passkeys = "[passkeys]\nrp_id = 'a.example'\nlevel = 'AAIF-PoHP-2'\ncap = { USD = 1 }\n\
                        trusted_origins = ['https://a.example']\n[quotas]\nwallets = 1\n";
        let tenant = format!("{TENANT}\n{passkeys}");
        let more = [
            ("operators.toml", &*charter),
            ("tenants/acme.toml", &tenant),
            ("rules.cedar", include_str!("../../../policies/examples/consumer-wallet/rules.cedar")),
            ("policy.toml", include_str!("../../../policies/examples/consumer-wallet/policy.toml")),
            ("policy.toml", "version = 1\n[vi.pins.a]\nkeys = 'trust/keys.json'\namount = '/a'\n"),
            (
                "ledger.toml",
                "shards = 2\n[postgres]\nurl = 'postgres://a@b/c'\nca = 'trust/ca.pem'",
            ),
            ("ledger.toml", "audit_retention_days = 1\n[tpm_counter]\ncommits_per_day = 100\n"),
        ];
        let files = files();
        let all = files.iter().map(|(path, text)| (&**path, &**text)).chain(more);
        all.map(|(path, text)| join(&[path.as_bytes(), text.as_bytes()])).collect()
    },
};

pub const DATABASE_URL: Parser = Parser {
    name: "database_url",
    check: |input| {
        let (url, _) = DatabaseUrl::parse(text(input)?).ok()?;
        let (again, extras) = DatabaseUrl::parse(&url.to_string()).unwrap();
        assert_eq!((again, extras.password), (url, None));
        Some(())
    },
    seeds: || {
        from_text(&[
            "postgresql://k%20s:pw@db.example:5433,[::1]/kcs?sslmode=verify-full&sslrootcert=a.pem",
            "postgres://127.0.0.1?user=kcs&dbname=a&sslmode=disable",
        ])
    },
};

/// They are only parsed. Nothing connects to them.
pub const NAMES: Parser = Parser {
    name: "names",
    check: |input| {
        let text = text(input)?;
        let readings = [
            round_trip::<Address>(text),
            round_trip::<KeyArn>(text),
            round_trip::<OperatorKey>(text),
            round_trip::<Hex>(text),
            shown(text.parse::<Destination>()).map(drop),
            InboxKey::from_subject(text).map(drop),
        ];
        readings.into_iter().flatten().next()
    },
    seeds: || {
        from_text(&[
            "unix:/run/a",
            "vsock:16:5000",
            "vsock-unix:/run/a:5000",
            "arn:aws:kms:eu-north-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab",
            "00Ff",
            "192.0.2.0/24:*",
            "[2001:db8::]/32:5432",
            "db.example:5432",
            &OPERATOR.public().to_string(),
        ])
    },
};

fn round_trip<T: FromStr<Err: Debug + Display> + Display>(text: &str) -> Option<()> {
    let written = shown(text.parse::<T>())?.to_string();
    assert_eq!(written.parse::<T>().unwrap().to_string(), written);
    Some(())
}

fn files() -> Files {
    let files = [
        ("policy.toml", "version = 1\n"),
        ("rules.cedar", RULES),
        ("tenants/acme.toml", TENANT),
        ("trust/ca.pem", include_str!("../../../policies/tests/data/ca.pem")),
        ("trust/keys.json", include_str!("../../../policies/tests/data/keys.json")),
    ];
    files.map(|(path, text)| (path.into(), text.into())).into()
}
