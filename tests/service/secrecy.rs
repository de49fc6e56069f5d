//! What the host can learn from all that it relays, stores and logs.

use std::fs;
use std::path::Path;
use std::sync::{Arc, Mutex};

use kcs_client::{Client, Code, RecipientKey};
use kcs_formats::base64url;
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};

use super::harness::*;
use crate::support::documents::intent;
use crate::support::vectors;

/// Long enough that no encoding of it turns up in ciphertext by chance.
const AMOUNT: u64 = 7_351_984_620_417;
const PERSON: &str = "ann.secret@example.com";

#[tokio::test]
async fn the_host_sees_no_key_token_or_amount() {
    let mut service = Service::start().await;
    let mut config = service.dev.config();
    let relay = Recorder::start(&config.endpoint).await;
    config.endpoint = relay.address.clone();
    service.client = Client::connect(&config).await.unwrap();
    service.wallet = service.client.wallet(service.wallet_id());

    service.wallet_of(PERSON).await;
    let jwk = private_jwk();
    let agent = done(service.wallet.import_agent_key(jwk.to_string().as_bytes())).await;
    let intent = intent(&agent.thumbprint, total(AMOUNT));
    let mandate = service.approved(service.issue(&intent, None)).await.token;
    let capability = done(service.buy(&mandate, AMOUNT)).await.token;
    refused(service.buy(&mandate, AMOUNT), Code::LimitExceeded, "max_total_amount_minor").await;
    done(service.wallet.create_vault("")).await;
    let sealed = service.approved(service.wallet.unlock_vault("", DEV)).await;
    let recipient = RecipientKey::load(&config.recipient.unwrap().private_key).unwrap();

    let signature = |token: &str| base64url::decode(token.rsplit('.').next().unwrap()).unwrap();
    let mut varint = Vec::new();
    prost::encoding::encode_varint(AMOUNT, &mut varint);
    let secrets = [
        ("agent key", base64url::decode(jwk["d"].as_str().unwrap()).unwrap()),
        ("vault key", recipient.open(&sealed).unwrap().to_vec()),
        ("mandate", signature(&mandate)),
        ("capability", signature(&capability)),
        ("amount", AMOUNT.to_string().into()),
        ("amount as a varint", varint),
        ("amount, big-endian", AMOUNT.to_be_bytes().into()),
        ("amount, little-endian", AMOUNT.to_le_bytes().into()),
        ("user id", PERSON.into()),
        ("wallet id", hex::decode(service.wallet_id()).unwrap()),
    ];
    let found_in = |bytes: &[u8]| -> Vec<_> {
        let spellings =
            |it: &[u8]| [it.into(), hex::encode(it).into(), base64url::encode(it).into()];
        let is_in = |secret| spellings(secret).iter().any(|it: &Vec<u8>| contains(bytes, it));
        secrets.iter().filter(|(_, secret)| is_in(secret)).map(|(name, _)| *name).collect()
    };

    // The control: the same recorder and the same search find these when they travel in the clear.
    let http = Recorder::start(service.dev.http.strip_prefix("http://").unwrap()).await;
    let url = format!("http://{}/{}/{mandate}/{AMOUNT}", http.address, jwk["d"].as_str().unwrap());
    tokio::task::spawn_blocking(move || http_get(&url)).await.unwrap();
    assert_eq!(found_in(&http.bytes()), ["agent key", "mandate", "amount"]);

    service.dev.kill();
    // That file is the client's, and names its wallet.
    assert_eq!(found_in(&fs::read(service.dev.path("state/client.toml")).unwrap()), ["wallet id"]);
    fs::remove_file(service.dev.path("state/client.toml")).unwrap();
    let (relayed, stored) = (relay.bytes(), all_files(&service.dev.path("")));
    assert!(relayed.len() > json!([mandate, capability, intent]).to_string().len());
    assert!(contains(&stored, b"anchors"));
    assert_eq!(found_in(&relayed), [""; 0]);
    assert_eq!(found_in(&stored), [""; 0]);
}

/// A proxy that keeps each direction of each connection whole.
struct Recorder {
    address: String,
    streams: Arc<Mutex<Vec<Vec<u8>>>>,
}

impl Recorder {
    async fn start(upstream: &str) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let recorder = Self { address, streams: Arc::default() };
        let (upstream, streams) = (upstream.to_owned(), recorder.streams.clone());
        tokio::spawn(async move {
            while let Ok((caller, _)) = listener.accept().await {
                let (from_caller, to_caller) = caller.into_split();
                let (from_host, to_host) =
                    TcpStream::connect(&upstream).await.unwrap().into_split();
                tokio::spawn(record(from_caller, to_host, streams.clone()));
                tokio::spawn(record(from_host, to_caller, streams.clone()));
            }
        });
        recorder
    }

    fn bytes(&self) -> Vec<u8> {
        self.streams.lock().unwrap().concat()
    }
}

async fn record(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    streams: Arc<Mutex<Vec<Vec<u8>>>>,
) -> std::io::Result<()> {
    let index = {
        let mut streams = streams.lock().unwrap();
        streams.push(Vec::new());
        streams.len() - 1
    };
    let mut chunk = Vec::with_capacity(16 << 10);
    while from.read_buf(&mut chunk).await? > 0 {
        streams.lock().unwrap()[index].extend(&chunk);
        to.write_all(&chunk).await?;
        chunk.clear();
    }
    Ok(())
}

/// The store, the log and all else under `folder`, less the store's empty pages.
fn all_files(folder: &Path) -> Vec<u8> {
    const PAGE: [u8; 4096] = [0; 4096];

    let mut bytes = Vec::new();
    for path in vectors::entries(folder) {
        if path.is_dir() {
            bytes.extend(all_files(&path));
        } else if path.is_file() {
            let file = fs::read(path).unwrap();
            bytes.extend(file.chunks(PAGE.len()).filter(|page| **page != PAGE).flatten());
        }
    }
    bytes
}
