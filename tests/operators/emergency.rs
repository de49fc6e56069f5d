//! Freezing, thawing and erasing.

use redb::{Database, ReadableDatabase, ReadableTableMetadata, TableDefinition};
use serde_json::json;

use super::site::*;
use crate::support::dev::Dev;

#[test]
fn one_operator_freezes_and_only_the_quorum_thaws() {
    let mut site = Site::found("sim");
    site.kcs("vault create").exits(0);
    site.issue_mandate("mandate", json!({}));
    site.try_propose("thaw").refused(REJECTED, "freeze");
    site.kcs("operator freeze --key state/operator.key").refused(REJECTED, "foreign_signature");
    site.kcs("operator freeze --key c.key").exits(0);

    site.boot("kcs").unwrap();
    assert_eq!(site.kcs("status").exits(0)["frozen"], true);
    site.buy("mandate", 1).refused("FROZEN", "operator");
    site.kcs("vault unlock --approve").refused("FROZEN", "operator");
    site.kcs("mandate issue --intent intent.json --approve").refused("FROZEN", "operator");
    site.kcs("operator backup backup").exits(0);

    // A thaw is for one freeze, so a spare one cannot be kept for the next.
    site.propose("thaw");
    for name in ["a", "b"] {
        site.sign(name, "").exits(0);
    }
    copy(&site, "order", &site, "spare");
    site.propose("thaw");
    site.carry_out("", "");
    site.buy("mandate", 1).exits(0);
    site.kcs("operator freeze --key c.key").exits(0);
    site.kcs("operator submit spare").refused(REJECTED, "freeze");
}

#[test]
fn a_wallet_freezes_at_once_and_thaws_only_for_its_owner() {
    let dev = Dev::start(&[]);
    dev.kcs("vault create").exits(0);
    dev.issue_mandate("mandate", json!({}));
    assert_eq!(dev.kcs("wallet freeze").exits(0)["frozen"], true);
    dev.buy("mandate", 1).refused("FROZEN", "wallet");
    dev.kcs("vault unlock --approve").refused("FROZEN", "wallet");

    let other = dev.kcs("wallet create --user other --approve").get("id");
    dev.kcs(&format!("vault create --wallet {other}")).exits(0);
    assert_eq!(dev.kcs(&format!("wallet show --wallet {other}")).exits(0)["frozen"], false);

    dev.kcs("wallet thaw").exits(4);
    dev.buy("mandate", 1).refused("FROZEN", "wallet");
    assert_eq!(dev.kcs("wallet thaw --approve").exits(0)["frozen"], false);
    dev.buy("mandate", 1).exits(0);
}

#[test]
fn erasing_a_wallet_removes_its_keys_from_the_store() {
    let mut dev = Dev::start(&[]);
    let without_keys = stored_secrets(&mut dev);
    dev.kcs("vault create").exits(0);
    dev.issue_mandate("mandate", json!({}));
    dev.kcs("wallet erase").exits(4);
    assert_eq!(stored_secrets(&mut dev), without_keys + 2);

    assert_eq!(dev.kcs("wallet erase --approve").exits(0)["erased"], true);
    dev.kcs("wallet show").refused("NOT_FOUND", "wallet");
    dev.buy("mandate", 1).refused("NOT_FOUND", "wallet");
    assert_eq!(stored_secrets(&mut dev), without_keys);

    // The restart has made the same owner a wallet again, and nothing has come back with it.
    assert_eq!(dev.kcs("wallet show").exits(0)["vaults"], json!([]));
    dev.buy("mandate", 1).refused("KEY_INACTIVE", "agent_key");
}

/// Stops the service to look, and starts it again.
fn stored_secrets(dev: &mut Dev) -> u64 {
    dev.kill();
    let count = {
        let store = Database::open(dev.path("state/store.redb")).unwrap();
        let table = TableDefinition::<&[u8], &[u8]>::new("secrets");
        store.begin_read().unwrap().open_table(table).unwrap().len().unwrap()
    };
    dev.restart(&[]).unwrap();
    count
}
