//! A stand-in for the host, between the enclave and the real store.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use kcs_proto::frame::{self, MAX_BATCH_BYTES};
use kcs_proto::link::{Request, Response, request};
use rustix::process::{Signal, kill_process};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::Target;

#[tokio::test]
async fn garbage_from_the_host_stops_the_enclave_with_its_cause() {
    let mut target = Target::start();
    let host = StandIn::take_over(&target);
    let frame = |bytes: &[u8]| [&(bytes.len() as u32).to_be_bytes(), bytes].concat();
    // A page of 600,000 entries, each of them empty.
    let crowded = [&[0x22, 0x80, 0x9f, 0x49][..], &[0x0a, 0].repeat(600_000)].concat();
    let mut causes = Vec::new();
    for (garbage, cause) in [
        (vec![0xff; 4], "4294967295 bytes; the limit is 16777216"),
        (frame(&crowded), "600001 items; the limit is 524288"),
        (frame(&[0xff; 64]), "failed to decode"),
    ] {
        let (mut enclave, _) = host.listener.accept().await.unwrap();
        frame::read::<Request>(&mut enclave, MAX_BATCH_BYTES).await.unwrap();
        enclave.write_all(&garbage).await.unwrap();
        assert!(enclave.read_u8().await.is_err());
        causes.push(cause);
    }
    let (mut enclave, mut store) = host.connect().await;
    let log = target.dev.log();
    assert!(causes.iter().all(|cause| log.contains(cause)), "{log}");
    until_serving(&mut enclave, &mut store).await;
    target.enclave = target.dev.enclave_pid();
    assert_unharmed_through(&target, enclave, store).await;
}

#[tokio::test]
async fn calls_are_refused_while_the_host_is_silent_and_served_when_it_is_back() {
    let mut target = Target::start();
    let (mut enclave, mut store) = StandIn::take_over(&target).connect().await;
    until_serving(&mut enclave, &mut store).await;
    target.enclave = target.dev.enclave_pid();

    // The enclave's next report goes unread. Until it gives up on that, this call is just malformed.
    while target.refusal_of(Vec::new()).await != ["UNAVAILABLE", "store"] {
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
    assert_unharmed_through(&target, enclave, store).await;
}

struct StandIn {
    listener: UnixListener,
    real_host: PathBuf,
}

impl StandIn {
    /// Listens in the host's place, and has `kcs dev` start a new enclave.
    fn take_over(target: &Target) -> Self {
        let scratch = fs::read_dir(target.dev.path("")).unwrap().map(|it| it.unwrap().path());
        let link = scratch.map(|folder| folder.join("link")).find(|it| it.exists()).unwrap();
        let real_host = link.with_file_name("real");
        fs::rename(&link, &real_host).unwrap();
        let listener = UnixListener::bind(link).unwrap();
        kill_process(target.enclave, Signal::KILL).unwrap();
        Self { listener, real_host }
    }

    /// The next enclave, and a link to the store for it.
    async fn connect(&self) -> (UnixStream, UnixStream) {
        let (enclave, _) = self.listener.accept().await.unwrap();
        (enclave, UnixStream::connect(&self.real_host).await.unwrap())
    }
}

/// Passes on requests and answers up to the first report, which only a serving enclave makes.
async fn until_serving(enclave: &mut UnixStream, store: &mut UnixStream) {
    let mut asked = Request::default();
    while !matches!(asked.kind, Some(request::Kind::Report(_))) {
        asked = frame::read(enclave, MAX_BATCH_BYTES).await.unwrap();
        frame::write(store, &asked).await.unwrap();
        let answer: Response = frame::read(store, MAX_BATCH_BYTES).await.unwrap();
        frame::write(enclave, &answer).await.unwrap();
    }
}

async fn assert_unharmed_through(target: &Target, mut enclave: UnixStream, mut store: UnixStream) {
    tokio::select! {
        ended = tokio::io::copy_bidirectional(&mut enclave, &mut store) => panic!("{ended:?}"),
        () = target.assert_unharmed() => {}
    }
}
