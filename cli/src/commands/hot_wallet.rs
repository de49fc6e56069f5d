//! `kcs record` and `kcs mandate list`.

use std::path::PathBuf;

use clap::Subcommand;
use kcs_client::v1;
use kcs_formats::base64url;
use serde_json::{Value, json};

use crate::failure::Failure;
use crate::input;
use crate::output::{NewFile, Output};
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Keep the bytes of a file, at most 8 KiB, in place of any record with this name
    Put {
        name: String,
        file: PathBuf,
        /// Forget it after so long [default: never]
        #[arg(long, value_name = "SECONDS", value_parser = clap::value_parser!(u32).range(1..))]
        lifetime: Option<u32>,
    },
    /// Print a record's value in base64url
    Get {
        name: String,
        /// Write its bytes to a new file instead
        #[arg(long, value_name = "FILE")]
        out: Option<PathBuf>,
    },
    /// Delete a record
    Delete { name: String },
    /// List the records, without their values
    List,
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let session = options.connect().await?;
        let wallet = session.wallet()?;
        let (record, receipt) = match self {
            Self::Put { name, file, lifetime } => {
                let value = input::bytes(&file)?;
                session.complete(wallet.put_record(&name, &value, lifetime.unwrap_or(0))).await?
            }
            Self::Get { name, out: Some(path) } => {
                let mut file = NewFile::create(&path)?;
                let (record, receipt) = session.complete(wallet.get_record(&name)).await?;
                file.write(&record.value)?;
                file.finish()?;
                (record, receipt)
            }
            Self::Get { name, out: None } => {
                let (record, receipt) = session.complete(wallet.get_record(&name)).await?;
                let (value, expires_at) = (base64url::encode(&record.value), expiry(&record));
                let json = json!({"name": record.name, "expires_at": expires_at, "value": value});
                return Ok(Output::value(json, "value").with_receipt(&receipt));
            }
            Self::Delete { name } => session.complete(wallet.delete_record(&name)).await?,
            Self::List => {
                let (list, receipt) = session.complete(wallet.list_records()).await?;
                let records: Vec<_> = list.records.iter().map(describe).collect();
                return Ok(
                    Output::list(json!({"records": records}), "records").with_receipt(&receipt)
                );
            }
        };
        Ok(Output::fields(describe(&record)).with_receipt(&receipt))
    }
}

pub(super) async fn list_mandates(options: &Options) -> Result<Output, Failure> {
    let wallet = options.connect().await?.wallet()?;
    let (mut mandates, mut token) = (Vec::new(), String::new());
    loop {
        let page = wallet.list_mandates(0, &token).await?;
        mandates.extend(page.mandates.iter().map(describe_mandate));
        token = page.next_page_token;
        if token.is_empty() {
            return Ok(Output::list(json!({"mandates": mandates}), "mandates"));
        }
    }
}

fn describe(record: &v1::HotRecord) -> Value {
    json!({"name": record.name, "expires_at": expiry(record)})
}

fn expiry(record: &v1::HotRecord) -> Option<u64> {
    Some(record.expires_at).filter(|&time| time != 0)
}

fn describe_mandate(mandate: &v1::ActiveMandate) -> Value {
    let total = mandate.total_left.map(|left| json!({"currency": mandate.currency, "minor": left}));
    json!({
        "jti": Some(&mandate.id).filter(|id| !id.is_empty()),
        "hash": mandate.hash,
        "parent": Some(&mandate.parent).filter(|parent| !parent.is_empty()),
        "agent_key": mandate.agent_key,
        "expires_at": mandate.expires_at,
        "uses_left": mandate.uses_left,
        "total_left": total,
    })
}
