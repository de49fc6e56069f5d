//! `kcs vi`.

use std::path::PathBuf;

use clap::Subcommand;
use serde_json::json;

use crate::failure::Failure;
use crate::input;
use crate::output::Output;
use crate::session::Options;

#[derive(Subcommand)]
pub(crate) enum Command {
    /// Sign the L3 pair with the agent key that L2 names, and count it as spent
    Sign {
        /// The issuer's credential
        #[arg(long, value_name = "FILE")]
        l1: PathBuf,
        /// The person's mandates, with all their disclosures
        #[arg(long, value_name = "FILE")]
        l2: PathBuf,
        /// The purchase, in JSON
        #[arg(long, value_name = "FILE")]
        purchase: PathBuf,
    },
}

impl Command {
    pub(crate) async fn run(self, options: &Options) -> Result<Output, Failure> {
        let Self::Sign { l1, l2, purchase } = self;
        let (l1, l2, purchase) = (input::token(&l1)?, input::token(&l2)?, input::text(&purchase)?);
        let session = options.connect().await?;
        let call = session.wallet()?.sign_vi_payment(&l1, &l2, purchase.as_bytes());
        let (payment, receipt) = session.complete(call).await?;
        Ok(Output::document(json!({
            "l3a": payment.l3a,
            "l3b": payment.l3b,
            "l2_for_network": payment.l2_for_network,
            "l2_for_merchant": payment.l2_for_merchant,
        }))
        .with_receipt(&receipt))
    }
}
