//! The database fails under a running service.

use std::thread;

use super::postgres::{Postgres, wait_until};
use super::relay::Relay;
use super::shop::{Shop, assert_retryable};
use super::steps::*;
use crate::support::dev::Dev;

#[test]
fn a_stopped_or_crashed_database_gives_a_retryable_error_and_the_service_resumes() {
    let Some(mut postgres) = Postgres::new() else { return };
    let dev = on(&postgres);
    let mut shop = Shop::open(&dev);
    let (client, impatient) = (shop.client(&dev), shop.impatient_client(&dev));
    shop.start_buying(&client);
    for (order, end) in [("stop", Postgres::stop as fn(&mut _)), ("crash", Postgres::kill)] {
        shop.await_sales();
        end(&mut postgres);
        assert_retryable(shop.buy(&impatient, order));
        postgres.start();
        shop.buy(&client, order).unwrap();
    }
    shop.settle(&dev);
}

#[test]
fn cut_connections_and_lost_acknowledgements_count_each_order_once() {
    let Some(postgres) = Postgres::new() else { return };
    let network = Relay::to([postgres.address()]);
    let dev = Dev::start(&["--store", &postgres.url_at(&network.address())]);
    let mut shop = Shop::open(&dev);
    let (client, impatient) = (shop.client(&dev), shop.impatient_client(&dev));
    shop.start_buying(&client);
    for _ in 0..8 {
        shop.await_sales();
        network.mute();
        wait_until("an answer is lost", || network.has_swallowed());
        network.cut();
    }
    network.point_at([]);
    network.cut();
    assert_retryable(shop.buy(&impatient, "cut off"));
    network.point_at([postgres.address()]);
    shop.buy(&client, "cut off").unwrap();
    shop.settle(&dev);
}

#[test]
fn a_failover_to_a_synchronous_standby_loses_nothing() {
    let Some(mut primary) = Postgres::new() else { return };
    let standby = primary.standby();
    // The standby comes first, and must be passed over while it is one.
    let url = primary.url_at(&format!("{},{}", standby.address(), primary.address()));
    let first = Dev::start(&["--store", &url]);
    let second = fork(&first);
    let mut shop = Shop::open(&first);
    shop.start_buying(&shop.client(&first));
    shop.start_buying(&shop.client(&second));
    shop.await_sales();

    primary.kill();
    standby.promote();
    shop.await_sales();
    shop.settle(&second);
}

#[test]
fn a_replaced_primary_that_lives_on_is_neither_believed_nor_taken_for_a_rewind() {
    let Some(primary) = Postgres::new() else { return };
    let standby = primary.standby();
    let dev = Dev::start(&[
        "--store",
        &primary.url_at(&format!("{},{}", primary.address(), standby.address())),
    ]);
    let mut misled = copy_of(&dev);
    // Its host leads it only to the first server.
    misled.restart(&["--store", &primary.url()]).unwrap();
    let mut shop = Shop::open(&dev);
    let stale = shop.impatient_client(&misled);

    standby.promote();
    shop.start_buying(&shop.client(&dev));
    shop.await_sales();
    let status = shop.runtime.block_on(stale.status());
    assert!(matches!(status, Err(kcs_client::Error::Unavailable(_))), "{status:?}");
    shop.settle(&dev);
}

/// PostgreSQL then reports success, with a warning, for a commit that only the primary has.
#[test]
fn a_cancelled_wait_for_the_standby_releases_nothing() {
    const CANCEL: &str = "SELECT count(pg_cancel_backend(pid)) FROM pg_stat_activity \
                          WHERE wait_event = 'SyncRep'";
    let Some(mut primary) = Postgres::new() else { return };
    let mut standby = primary.standby();
    let url = primary.url_at(&format!("{},{}", primary.address(), standby.address()));
    let dev = Dev::start(&["--store", &url]);
    let mut shop = Shop::open(&dev);
    let (client, impatient) = (shop.client(&dev), shop.impatient_client(&dev));
    shop.start_buying(&client);
    shop.await_sales();

    standby.stop();
    thread::scope(|scope| {
        let order = scope.spawn(|| shop.buy(&impatient, "unreplicated"));
        let mut cancelled = 0;
        wait_until("waits are cancelled", || {
            cancelled += primary.psql(CANCEL).parse::<u32>().unwrap();
            cancelled >= 3 && order.is_finished()
        });
        assert_retryable(order.join().unwrap());
    });

    primary.kill();
    standby.start();
    standby.promote();
    shop.buy(&client, "unreplicated").unwrap();
    shop.settle(&dev);
}

#[test]
fn a_database_that_is_rewound_under_a_running_node_stops_it() {
    let Some(mut postgres) = Postgres::new() else { return };
    let mut dev = on(&postgres);
    let shop = Shop::open(&dev);
    let earlier = postgres.backup();
    shop.buy_from_each(&shop.client(&dev)).into_iter().for_each(Result::unwrap);
    let latest = postgres.backup();

    // This client has no watermark, so only the enclave can notice.
    let newcomer = shop.impatient_client(&dev);
    postgres.put_back(earlier);
    wait_until("the node notices", || {
        shop.buy_from_each(&newcomer).into_iter().for_each(assert_retryable);
        dev.log().contains("lost commits")
    });
    shop.buy_from_each(&newcomer).into_iter().for_each(assert_retryable);

    dev.kill();
    postgres.put_back(latest);
    dev.restart(&[]).unwrap();
    shop.settle(&dev);
}
