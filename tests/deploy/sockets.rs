//! Addresses as configs write them, and vsock over a Unix socket. Nothing here opens a real vsock.

use std::io::ErrorKind;

use kcs_proto::socket::Address;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

#[test]
fn addresses_read_back_as_they_are_written() {
    for (text, address) in [
        ("unix:/run/a:b", Address::Unix("/run/a:b".into())),
        ("vsock:16:7001", Address::Vsock { cid: 16, port: 7001 }),
        ("vsock-unix:/run/a:b:9", Address::VsockOverUnix { path: "/run/a:b".into(), port: 9 }),
    ] {
        assert_eq!(text.parse::<Address>().unwrap(), address);
        assert_eq!(address.to_string(), text);
    }
}

#[test]
fn other_text_is_refused_with_the_forms() {
    let texts = "/run/link unix: tcp:1:2 vsock:3 vsock:3: vsock:-1:5 vsock:3:4294967295 \
                 vsock:4294967295:5 vsock:3:5:6 vsock-unix:/run/a vsock-unix::5";
    for text in texts.split(' ').chain([""]) {
        let refusal = text.parse::<Address>().unwrap_err().to_string();
        assert!(refusal.contains("vsock:CID:PORT"), "{text}");
    }
}

#[tokio::test]
async fn a_bridge_is_asked_for_the_port_and_no_byte_of_the_guest_is_lost() {
    assert_eq!(through_bridge(b"OK 1073741824\nhello").await.unwrap(), b"hello");
}

#[tokio::test]
async fn a_bridge_that_does_not_agree_is_a_refused_connection() {
    for answer in [&b""[..], b"NO\n", b"OK 1", b"OK 11111111111111111111\n"] {
        assert_eq!(through_bridge(answer).await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    }
}

#[tokio::test]
async fn the_guest_reaches_a_listener_at_the_path_with_the_port() {
    let folder = TempDir::new().unwrap();
    let address = Address::VsockOverUnix { path: folder.path().join("vm.sock"), port: 7001 };
    drop(address.listen().unwrap());
    let listener = address.listen().unwrap();
    let mut guest = UnixStream::connect(folder.path().join("vm.sock_7001")).await.unwrap();
    guest.write_u8(7).await.unwrap();
    assert_eq!(listener.accept().await.unwrap().read_u8().await.unwrap(), 7);
}

/// All that a caller reads when the bridge sends `answer` and hangs up.
async fn through_bridge(answer: &'static [u8]) -> std::io::Result<Vec<u8>> {
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("vm.sock");
    let bridge = UnixListener::bind(&path).unwrap();
    let bridge = async {
        let (mut stream, mut request) = (bridge.accept().await.unwrap().0, [0; 13]);
        stream.read_exact(&mut request).await.unwrap();
        assert_eq!(&request, b"CONNECT 7002\n");
        stream.write_all(answer).await.unwrap();
    };
    let address = Address::VsockOverUnix { path, port: 7002 };
    let mut received = Vec::new();
    tokio::join!(address.connect(), bridge).0?.read_to_end(&mut received).await?;
    Ok(received)
}
