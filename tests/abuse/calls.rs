//! Calls that are too large, too many or never finished.

use kcs_client::{Code, Error, Outcome};
use kcs_proto::v1::MAX_MESSAGE_BYTES;
use tokio::task::JoinSet;

use super::wire::{Wire, framed, prefix};
use super::{MINT, Target};
use crate::support::documents::{SHOP, intent, uses};

const NEARLY_4_MIB: usize = MAX_MESSAGE_BYTES - 1024;
const CALLS_PER_CONNECTION: usize = 256;

#[tokio::test]
async fn the_largest_messages_take_turns_and_leave_room_for_ordinary_calls() {
    let target = Target::start();
    let mut wires = [(); 5].map(|()| target.deaf_wire(&target.caller));
    // Of these 4 GiB, the first five messages have room. None of them is ever finished.
    let mut announce = |place: usize, calls, refused| {
        for _ in 0..calls {
            wires[place].call(MINT, &prefix(MAX_MESSAGE_BYTES), false);
        }
        assert!((0..refused).all(|_| !wires[place].next_is_accepted().unwrap()));
    };
    announce(0, 6, 1);
    (1..5).for_each(|place| announce(place, CALLS_PER_CONNECTION, CALLS_PER_CONNECTION));
    assert_eq!(target.refusal_of(vec![0; NEARLY_4_MIB]).await, ["UNAVAILABLE", "memory"]);
    target.assert_unharmed().await;

    // The client retries until each has been read, and found to be over an action's limit.
    drop(wires);
    let mut calls = JoinSet::new();
    for _ in 0..4 {
        let (_, wallet) = target.dev.connect().await;
        for _ in 0..2 {
            let mut call = wallet.mint_capability("", &vec![b'~'; NEARLY_4_MIB], SHOP);
            calls.spawn(async move { call.send().await.map(drop) });
        }
    }
    for outcome in calls.join_all().await {
        let is_judged =
            matches!(&outcome, Err(Error::Refused(it)) if it.code() != Code::Unavailable);
        assert!(is_judged, "{outcome:?}");
    }
    target.assert_unharmed().await;
}

#[tokio::test]
async fn a_message_that_would_swell_or_nest_without_end_is_refused() {
    let target = Target::start();
    let (empty_evidence, start_of_group) = ([0x1a, 0], [0x7b]);
    assert_eq!(target.refusal_of(empty_evidence.repeat(200_000)).await, ["TOO_LARGE", "fields"]);
    assert_eq!(target.refusal_of(start_of_group.repeat(200_000)).await, ["MALFORMED", "protobuf"]);
    target.assert_unharmed().await;
}

#[tokio::test]
async fn strangers_who_hold_streams_open_give_way_to_a_new_client() {
    let target = Target::start();
    let (nonce, list_services) = ([&[0x0a, 16][..], &[7; 16]].concat(), [0x3a, 0]);
    let reflection = "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo";
    let floods = [
        ("/kcs.v1.Attestation/Attest", framed(&nonce), true, 2),
        ("/grpc.health.v1.Health/Watch", framed(&[]), true, 14),
        (reflection, framed(&list_services), false, 2),
    ];
    let mut wires: Vec<(Wire, usize)> = Vec::new();
    for (path, body, ends, connections) in floods {
        for _ in 0..connections {
            let mut wire = target.deaf_wire(&target.stranger);
            for _ in 0..CALLS_PER_CONNECTION {
                wire.call(path, &body, ends);
            }
            let outcomes = (0..CALLS_PER_CONNECTION).map_while(|_| wire.next_is_accepted().ok());
            let accepted = outcomes.filter(|&accepted| accepted).count();
            wires.push((wire, accepted));
        }
    }
    target.assert_unharmed().await;
    let still_open = wires.iter_mut().filter_map(|(wire, calls)| wire.ping().ok().map(|()| *calls));
    // Each counts as 20 KiB or more, of 64 MiB.
    assert!((1..=3276).contains(&still_open.sum::<usize>()));
}

#[tokio::test]
async fn calls_that_are_reset_or_left_at_their_challenge_hold_nothing() {
    let target = Target::start();
    // Were these still paid for, the tenant would have no memory left.
    let mut wire = target.deaf_wire(&target.caller);
    for _ in 0..6 {
        let calls = [(); 100].map(|()| wire.call(MINT, &prefix(60 << 10), false));
        // Once this is refused, those before it have begun.
        wire.call(MINT, &framed(&[]), true);
        assert!(!wire.next_is_accepted().unwrap());
        calls.into_iter().for_each(|call| wire.reset(call));
    }
    // HTTP/2 may end a connection whose calls are reset as fast as they are made.
    let mut hasty = target.deaf_wire(&target.caller);
    for _ in 0..2000 {
        let call = hasty.call(MINT, &[], false);
        hasty.reset(call);
    }
    let _ = hasty.ping();

    let thumbprint = target.dev.kcs("agent create").get("thumbprint");
    let (intent, (_, wallet)) =
        (intent(&thumbprint, uses(1)).to_string(), target.dev.connect().await);
    for _ in 0..100 {
        let outcome = wallet.issue_mandate(intent.as_bytes(), None).send().await.unwrap();
        assert!(matches!(outcome, Outcome::StepUp(_)));
    }
    target.dev.issue_mandate("mandate", uses(1));
    wire.ping().unwrap();
    target.assert_unharmed().await;
}
