use std::path::PathBuf;

use allot_api::v1::{RestoreRequest, RestoreResponse};
use allot_backup::PART_BYTES;
use allot_clock::Clock;
use anyhow::{Context, Result};
use serde_json::json;

use crate::connect::Global;
use crate::exit::Problem;
use crate::output;

/// Load a backup into a new cluster, with any number of shards
#[derive(clap::Args)]
#[command(after_help = "Spend since the backup is not in it, so that much can be spent again.
An interrupted restore is safe to run again.

Example:
  allot restore monday.allot")]
pub struct Args {
    file: PathBuf,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let name = self.file.display();
        let file = std::fs::read(&self.file)
            .map_err(|error| Problem::Input(format!("{name}: {error}")))?;
        let chunks = (0..file.len()).step_by(PART_BYTES).map(move |start| RestoreRequest {
            chunk: file[start..file.len().min(start + PART_BYTES)].into(),
        });
        let answer = global.connect().await?.admin().restore(tokio_stream::iter(chunks)).await;
        let RestoreResponse { bidders, time, repeated } =
            answer.with_context(|| name.to_string())?.into_inner();
        Clock::warn_if_ahead(time, Clock::system().now()).inspect(|it| output::warn(it));
        let time = output::time(time);
        if global.json {
            return output::json(json!({ "bidders": bidders, "time": time, "repeated": repeated }));
        }
        if repeated {
            return output::line("This backup was restored before, so nothing has changed.");
        }
        output::line(format!("Restored {} as of {time}.", output::quantity(bidders, "bidder")))
    }
}
