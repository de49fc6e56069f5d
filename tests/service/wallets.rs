//! Making, finding and listing wallets.

use kcs_client::{Code, WalletKey, v1};
use kcs_formats::happ::Level;
use serde_json::json;

use super::harness::*;
use crate::support::dev::Dev;

#[tokio::test]
async fn only_its_owner_can_approve_a_new_wallet() {
    let service = Service::start().await;
    let create = |user| service.client.create_wallet(user, owner(&service.approver, "ann"));
    let challenge = challenged(create("ann")).await;
    let by = |person| service.approver.approve(&challenge.intent, person, Level::Four).unwrap();
    let call = create("ann").happ_evidence(&challenge.ticket, by("mallory"));
    refused(call, Code::ApprovalRejected, "identity_mismatch").await;
    let call = create("bob").happ_evidence(&challenge.ticket, by("ann"));
    refused(call, Code::ApprovalRejected, "ticket").await;
    refusal(service.client.get_wallet(WalletKey::UserId("ann")).await, Code::NotFound, "wallet");

    let wallet = done(create("ann").happ_evidence(&challenge.ticket, by("ann"))).await;
    let id = wallet.id.to_uppercase();
    for key in [WalletKey::UserId("ann"), WalletKey::Id(&id)] {
        assert_eq!(service.client.get_wallet(key).await.unwrap(), wallet);
    }
}

#[tokio::test]
async fn an_owner_and_a_user_id_each_have_one_wallet() {
    let service = Service::start().await;
    let create =
        |user, person| service.client.create_wallet(user, owner(&service.approver, person));
    refused(create(DEV, "mallory"), Code::AlreadyExists, "user_id").await;
    refused(create("alias", DEV), Code::AlreadyExists, "owner").await;
    approved_by(&service.approver, "ann", create("alias", "ann")).await;
}

#[tokio::test]
async fn a_bad_id_or_owner_is_refused() {
    let service = Service::start().await;
    let (client, ann) = (&service.client, owner(&service.approver, "ann"));
    for user in [String::new(), "x".repeat(257)] {
        refused(client.create_wallet(user, ann.clone()), Code::Malformed, "user_id").await;
    }
    let stranger = v1::Owner { issuer: "https://stranger.example".into(), ..ann.clone() };
    refused(client.create_wallet("ann", stranger), Code::Unsupported, "issuer").await;
    let garbled = v1::Owner { subject: "ann".into(), ..ann };
    refused(client.create_wallet("ann", garbled), Code::Malformed, "json").await;

    refused(client.wallet("ann").create_agent_key(), Code::Malformed, "wallet_id").await;
    refusal(client.get_wallet(WalletKey::Id("ann")).await, Code::Malformed, "wallet_id");
    refused(client.wallet("0".repeat(64)).create_agent_key(), Code::NotFound, "wallet").await;
}

#[tokio::test]
async fn a_wallet_made_between_pages_shifts_no_other() {
    let service = Service::start().await;
    for person in ["eve", "bob", "cat"] {
        service.wallet_of(person).await;
    }
    let users = |page: &v1::ListWalletsResponse| -> Vec<_> {
        page.wallets.iter().map(|wallet| wallet.user_id.clone()).collect()
    };
    let first = service.client.list_wallets(2, "").await.unwrap();
    service.wallet_of("ann").await;
    let second = service.client.list_wallets(2, &first.next_page_token).await.unwrap();
    assert_eq!([users(&first), users(&second)], [["bob", "cat"], [DEV, "eve"]]);
    assert_eq!(second.next_page_token, "");
    refusal(service.client.list_wallets(2, "?").await, Code::Malformed, "page_token");
}

#[test]
fn the_command_line_makes_a_wallet_from_an_owner_file_and_selects_it() {
    let dev = Dev::start(&[]);
    let owner = json!({
        "issuer": "https://approver.kcs.test",
        "scheme": "simulated",
        "subject": {"person": "ann"},
    });
    dev.write("owner.json", owner.to_string());
    let id = dev.kcs("wallet create --user ann --owner owner.json --approve").get("id");
    dev.kcs(&format!("vault create --wallet {id}")).exits(0);
    assert_eq!(dev.kcs("wallet show --user ann").exits(0)["vaults"][0]["name"], "default");
    assert_eq!(dev.kcs("wallet show").exits(0)["vaults"], json!([]));
}
