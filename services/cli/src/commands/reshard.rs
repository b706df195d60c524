use std::path::PathBuf;

use allot_api::v1::{ReshardRequest, ShardReplicas};
use allot_net::ClusterFile;
use anyhow::Result;
use serde_json::json;

use crate::connect::Global;
use crate::output;

/// Add a shard or remove the last one, and spread the bidders evenly, while serving
#[derive(clap::Args)]
#[command(
    after_help = "To grow, add a [[shard]] to the end of the cluster file, start its replicas with that file, and
run this. To shrink, take the last [[shard]] out, run this, and only then stop its replicas.
Routers follow with no restart. If this is interrupted, run it again.

Example:
  allot reshard --cluster cluster.toml"
)]
pub struct Args {
    /// The cluster file, with the shards that the cluster is to have
    #[arg(long, value_name = "FILE")]
    cluster: PathBuf,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let file = ClusterFile::read(&self.cluster)?;
        let shards: Vec<_> =
            file.shards().map(|it| ShardReplicas { addresses: it.1.into() }).collect();
        let (count, mut admin) = (shards.len(), global.connect().await?.admin());
        let mut reports = admin.reshard(ReshardRequest { shards }).await?.into_inner();

        let (progress, mut moved) = (output::progress("partitions", Some(0)), 0);
        let again = |it: tonic::Status| match it.code() {
            tonic::Code::InvalidArgument
            | tonic::Code::FailedPrecondition
            | tonic::Code::PermissionDenied => it,
            _ => tonic::Status::unavailable(format!("{}; run this again to go on", it.message())),
        };
        while let Some(report) = reports.message().await.map_err(again)? {
            moved = u64::from(report.partitions_moved);
            progress.set_length(moved + u64::from(report.partitions_left));
            progress.set_position(moved);
        }
        drop(progress);
        if global.json {
            return output::json(json!({ "shards": count, "partitions_moved": moved }));
        }
        let shards = output::quantity(count as u64, "shard");
        match moved {
            0 => output::line(format!("The cluster has {shards}. No partition had to move.")),
            _ => output::line(format!("The cluster has {shards}. Partitions moved: {moved}.")),
        }
    }
}
