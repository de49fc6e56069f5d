//! The host's egress, between a test in the enclave's place and servers on loopback.

use kcs_host::egress::{Config, Egress};
use kcs_proto::socket::{Address, Stream};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use super::assert_fails;

const CREDENTIALS: &str = "GET /v1/credentials";

#[tokio::test]
async fn many_tunnels_carry_bytes_and_end_with_the_egress() {
    let (server, address) = listen().await;
    let host = Host::start(&[&address], None).await;
    let mut tunnels = Vec::new();
    for number in 0..20 {
        let mut inside = host.send(&format!("CONNECT {address}")).await;
        assert!(head(&mut inside).await.starts_with("HTTP/1.1 200"));
        tunnels.push((number, inside, server.accept().await.unwrap().0));
    }
    for (number, inside, outside) in &mut tunnels {
        inside.write_u8(*number).await.unwrap();
        assert_eq!(outside.read_u8().await.unwrap(), *number);
        outside.write_u8(!*number).await.unwrap();
        assert_eq!(inside.read_u8().await.unwrap(), !*number);
    }
    drop(host);
    for (_, inside, _) in &mut tunnels {
        assert!(inside.read_u8().await.is_err());
    }
}

#[tokio::test]
async fn only_allowed_destinations_are_dialled() {
    let ((_allowed, allowed), (other, other_address)) = (listen().await, listen().await);
    let host = Host::start(&[&allowed], None).await;
    for asked in [other_address.clone(), format!("{allowed}@{other_address}")] {
        let answer = host.ask(&format!("CONNECT {asked}")).await;
        assert!(answer.starts_with("HTTP/1.1 403") && answer.contains("allow-list"), "{answer}");
    }
    // It is no general proxy.
    assert!(host.ask(&format!("GET http://{other_address}/")).await.starts_with("HTTP/1.1 400"));
    assert!(other.into_std().unwrap().accept().is_err());
}

#[tokio::test]
async fn it_serves_on_after_failures() {
    // It holds the port, and refuses connections since it does not listen.
    let closed = tokio::net::TcpSocket::new_v4().unwrap();
    closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let (closed_address, (_open, open)) =
        (closed.local_addr().unwrap().to_string(), listen().await);
    let url = format!("http://{closed_address}/");
    let host = Host::start(&[&closed_address, &open], Some(url)).await;

    assert!(host.ask(&format!("CONNECT {closed_address}")).await.starts_with("HTTP/1.1 502"));
    assert!(host.ask(CREDENTIALS).await.contains("cannot reach the metadata service"));
    assert!(host.ask("\0\0").await.starts_with("HTTP/1.1 400"));
    let mut tunnel = host.send(&format!("CONNECT {open}")).await;
    assert!(head(&mut tunnel).await.starts_with("HTTP/1.1 200"));
}

#[tokio::test]
async fn without_a_url_there_are_no_credentials() {
    let answer = Host::start(&[], None).await.ask(CREDENTIALS).await;
    assert!(answer.starts_with("HTTP/1.1 404") && answer.contains("service's URL"), "{answer}");
}

#[tokio::test]
async fn a_faulty_metadata_service_is_explained() {
    let large = "x".repeat(20_000);
    let scripts: [(&[(u16, &str)], _); 3] = [
        (&[(403, "")], "check that IMDSv2 is enabled"),
        (&[(200, &large)], "length limit exceeded"),
        (
            &[(200, "t"), (200, "role\n"), (200, r#"{"Code": "AssumeRoleUnauthorizedAccess"}"#)],
            "trust policy",
        ),
    ];
    for (script, cause) in scripts {
        let (server, address) = listen().await;
        let host = Host::start(&[], Some(format!("http://{address}"))).await;
        let serve = async {
            for (status, body) in script {
                let mut client: Stream = Box::new(server.accept().await.unwrap().0);
                head(&mut client).await;
                let answer = format!("HTTP/1.1 {status} X\r\nconnection: close\r\n\r\n{body}");
                client.write_all(answer.as_bytes()).await.unwrap();
            }
        };
        let (answer, ()) = tokio::join!(host.ask(CREDENTIALS), serve);
        assert!(answer.starts_with("HTTP/1.1 502") && answer.contains(cause), "{answer}");
    }
}

#[tokio::test]
async fn a_malformed_config_is_refused_at_the_start() {
    let folder = TempDir::new().unwrap();
    for entry in
        ["", "localhost", "localhost:0", "localhost:99999", ":1", "*:1", "tcp://localhost:1"]
    {
        assert_fails(Egress::start(config(&folder, &[entry], None)).await, "must be HOST:PORT");
    }
    for url in
        ["", "localhost:1", "https://localhost:1", "http://localhost:1/x", "http://localhost:x"]
    {
        assert_fails(
            Egress::start(config(&folder, &[], Some(url.into()))).await,
            "must be http://",
        );
    }
}

struct Host {
    socket: Address,
    _egress: Egress,
    _folder: TempDir,
}

impl Host {
    async fn start(allow: &[&str], imds_url: Option<String>) -> Self {
        let folder = TempDir::new().unwrap();
        let config = config(&folder, allow, imds_url);
        let socket = config.listen.clone();
        Self { socket, _egress: Egress::start(config).await.unwrap(), _folder: folder }
    }

    async fn send(&self, request: &str) -> Stream {
        let mut stream = self.socket.connect().await.unwrap();
        let request = format!("{request} HTTP/1.1\r\nconnection: close\r\n\r\n");
        stream.write_all(request.as_bytes()).await.unwrap();
        stream
    }

    async fn ask(&self, request: &str) -> String {
        let mut answer = String::new();
        self.send(request).await.read_to_string(&mut answer).await.unwrap();
        answer
    }
}

fn config(folder: &TempDir, allow: &[&str], imds_url: Option<String>) -> Config {
    let allow = allow.iter().map(ToString::to_string).collect();
    Config { listen: Address::Unix(folder.path().join("egress")), allow, imds_url }
}

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}

async fn head(stream: &mut Stream) -> String {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        head.push(stream.read_u8().await.unwrap().into());
    }
    head
}
