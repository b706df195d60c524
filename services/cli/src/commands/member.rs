use allot_api::v1::{ChangeMembersRequest, GetStatusResponse};
use anyhow::Result;

use super::status::{check_serving, print};
use crate::connect::Global;

/// Add, remove or replace a replica, or move leadership, while serving
#[derive(clap::Args)]
#[command(after_help = "Replicas go by their advertised addresses, which `allot status` shows.

Examples:
  allot member replace 127.0.0.1:7412                   it lost its data, and runs again
  allot member replace 127.0.0.1:7412 127.0.0.1:7414    another takes its place
  allot member lead 127.0.0.1:7411")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Add a replica that runs with `--shard N` and an empty folder, and wait until it has caught up
    Add { address: String },
    /// Take a replica out of its shard; stop it afterwards
    Remove { address: String },
    /// Put a new replica in a member's place
    Replace {
        /// The member that goes
        old: String,
        /// [default: the new replica at the old address]
        new: Option<String>,
    },
    /// Make a member its shard's leader
    Lead { address: String },
    /// Go on with an empty shard, founded at this address, in place of one whose data is lost
    Accept {
        /// Any replica of the empty shard
        address: String,
    },
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let mut request = ChangeMembersRequest::default();
        let is_accept = matches!(self.action, Action::Accept { .. });
        match self.action {
            Action::Add { address } => request.add = address,
            Action::Remove { address } => request.remove = address,
            Action::Replace { old, new } => {
                (request.add, request.remove) = (new.unwrap_or(old.clone()), old)
            }
            Action::Lead { address } => request.lead = address,
            Action::Accept { address } => request.accept = address,
        }
        let answer = global.connect().await?.admin().change_members(request).await?;
        let shards = Vec::from_iter(answer.into_inner().shard);
        let status = GetStatusResponse { shards, ..Default::default() };
        let printed = print(&status, global);
        // A shard without replicas has left the cluster, and need not serve.
        let must_serve = status.shards.iter().filter(|it| is_accept && !it.replicas.is_empty());
        check_serving(must_serve).and(printed)
    }
}
