//! Bounds on what one wallet or one stranger can take.

use kcs_client::Code;
use serde_json::json;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;

use super::harness::*;
use crate::support::documents::{SHOP, checkout};

#[tokio::test]
async fn a_wallet_spends_in_at_most_64_currencies() {
    let service = Service::start().await;
    let mandate = service.mandate(json!({})).await;
    let buy = |number: u8| {
        let currency =
            format!("x{}{}", char::from(b'a' + number / 26), char::from(b'a' + number % 26));
        let action = with(checkout(1), "/acp/currency", currency).to_string();
        service.wallet.mint_capability(&mandate, action.as_bytes(), SHOP)
    };
    for number in 0..64 {
        done(buy(number)).await;
    }
    refused(buy(64), Code::QuotaExceeded, "currencies").await;
    done(buy(0)).await;
}

#[tokio::test]
async fn idle_strangers_are_cut_oldest_first_and_keep_no_caller_out() {
    use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

    // The service inherits this. It needs two descriptors for each connection.
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let service = Service::start().await;
    let (endpoint, mut strangers) = (service.dev.config().endpoint, Vec::new());
    for _ in 0..1100 {
        strangers.push(TcpStream::connect(&endpoint).await.unwrap());
    }
    done(service.dev.connect().await.1.create_agent_key()).await;
    assert!(strangers[0].read_u8().await.is_err());
}
