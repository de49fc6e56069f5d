//! Connections that say nothing, or never finish.

use std::io::Write;
use std::net::TcpStream;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use super::Target;
use crate::support::http;

const CROWD: u64 = 10_000;
/// For the tests that run beside this one.
const SPARE_FILES: u64 = 3000;

#[tokio::test]
async fn ten_thousand_idle_or_slow_connections_keep_nobody_out() {
    let count = crowd_size();
    let target = Target::start();
    let mut earlier = target.deaf_wire(&target.caller);
    let start_of_a_tls_record = b"\x16\x03\x01\x3f\xff\x01";
    for (address, start) in [
        (target.address.as_str(), &start_of_a_tls_record[..]),
        (target.dev.http.trim_start_matches("http://"), b"GET /readyz HTTP/1.1\r\nHost"),
    ] {
        let _crowd = crowd(address, count, start);
        target.assert_unharmed().await;
        earlier.ping().unwrap();
        assert_eq!(http::get(&format!("{}/readyz", target.dev.http)).0, 200);
    }
}

/// Raises the limit on open files, which the service inherits.
#[allow(clippy::explicit_write, reason = "the harness would capture `eprintln!`")]
fn crowd_size() -> u64 {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let count = maximum.map_or(CROWD, |files| CROWD.min(files.saturating_sub(SPARE_FILES)));
    if count < CROWD {
        writeln!(std::io::stderr(), "the limit on open files allows only {count} connections")
            .unwrap();
    }
    count
}

/// Every other one sends `start` and no more.
fn crowd(address: &str, count: u64, start: &[u8]) -> Vec<TcpStream> {
    let connect = |number| {
        let mut socket = TcpStream::connect(address).unwrap();
        if number % 2 == 0 {
            // It may have been cut already.
            let _ = socket.write_all(start);
        }
        socket
    };
    (0..count).map(connect).collect()
}
