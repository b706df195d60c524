use std::io::BufWriter;
use std::path::PathBuf;

use allot_api::v1::GetBidderRequest;
use anyhow::{Context, Result};
use tonic::Code;

use crate::connect::Global;
use crate::output;

/// Write all bidders and their bids as a CSV file that imports back to the same
#[derive(clap::Args)]
#[command(
    after_help = "It holds no spend; `allot backup` does.\n\nExample:\n  allot export bidders.csv"
)]
pub struct Args {
    /// [default: standard output]
    file: Option<PathBuf>,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let connection = global.connect().await?;
        let listed = connection.bidders().await?;
        let progress = output::progress("bidders", Some(listed.len() as u64));
        let mut bidders = Vec::new();
        for bidder in progress.wrap_iter(listed.into_iter()) {
            match connection.admin().get_bidder(GetBidderRequest { id: bidder.id }).await {
                // It was deleted after it was listed.
                Err(status) if status.code() == Code::NotFound => {}
                answer => bidders.push(answer?.into_inner()),
            }
        }
        drop(progress);
        let Some(path) = self.file.filter(|path| path.as_os_str() != "-") else {
            return Ok(allot_import::write_bidders(BufWriter::new(std::io::stdout()), &bidders)?);
        };
        let mut file = Vec::new();
        allot_import::write_bidders(&mut file, &bidders)?;
        std::fs::write(&path, file).with_context(|| format!("cannot write {}", path.display()))
    }
}
