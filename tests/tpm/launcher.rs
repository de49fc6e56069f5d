//! The launcher that testers get as a library.

use std::io::Write;
use std::net::{Ipv4Addr, TcpStream};

use kcs_simulator::swtpm::{self, Swtpm};
use kcs_tpm::{Tpm, read_measurement};

use super::bench::{Bench, PCRS, assert_fails};

#[test]
fn many_start_at_once_and_each_is_its_own_tpm() {
    let benches = [(); 8].map(|()| std::thread::spawn(Bench::new)).map(|t| t.join().unwrap());
    for (number, bench) in benches.iter().enumerate() {
        bench.extend(7, &number.to_string());
        bench.extend(7, "second");
    }
    for (number, bench) in benches.iter().enumerate() {
        let first = number.to_string();
        let predicted = swtpm::measurement(PCRS, &[(7, first.as_bytes()), (7, b"second")]);
        assert_eq!(read_measurement(&bench.swtpm.tcti(), PCRS).unwrap(), predicted);
    }
}

#[test]
fn a_folder_serves_one_at_a_time_and_keeps_the_tpm() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = scratch.path().join("a, b=c ü").join("long".repeat(40));
    let identity = |swtpm: &Swtpm| Tpm::open(&swtpm.tcti(), PCRS).unwrap().expectations().unwrap();
    assert!(!Swtpm::exists(&folder));
    let first = Swtpm::start(&folder).unwrap();
    let before = identity(&first);
    assert_fails(Swtpm::start(&folder), "lock");

    drop(first);
    assert!(Swtpm::exists(&folder));
    assert_eq!(identity(&Swtpm::start(&folder).unwrap()), before);
}

#[test]
fn a_client_that_stalls_in_a_command_holds_up_no_other() {
    let bench = Bench::new();
    let mut stalled = TcpStream::connect((Ipv4Addr::LOCALHOST, bench.swtpm.port())).unwrap();
    stalled.write_all(&[0x80, 0x01, 0, 0, 0, 12, 0, 0, 0x01, 0x7b]).unwrap();
    assert!(bench.open().is_ok());
}

#[test]
fn a_refused_command_gives_its_code() {
    let bench = Bench::new();
    let needs_another_locality = 17;
    assert_fails(swtpm::extend_pcr(bench.swtpm.port(), needs_another_locality, b""), "0x907");
}
