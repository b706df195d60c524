use anyhow::Result;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;

use crate::connect::Global;
use crate::exit::Problem;
use crate::output;

/// Ask one router or replica whether it is healthy, as a container's health check does
#[derive(clap::Args)]
#[command(
    after_help = "A router is healthy while any shard answers, a replica while it knows a leader.

Example:
  allot health --endpoint 127.0.0.1:7411"
)]
pub struct Args {
    /// Ask only whether it answers, as a liveness probe does
    #[arg(long, conflicts_with = "ready")]
    live: bool,
    /// Ask also whether a replica has its vote and has caught up, so that the next may be restarted
    #[arg(long)]
    ready: bool,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let service = if self.ready { allot_net::READY_SERVICE } else { "" }.into();
        let answer = global.connect().await?.health().check(HealthCheckRequest { service }).await?;
        match answer.into_inner().status() {
            ServingStatus::Serving if global.json => {
                output::json(serde_json::json!({ "serving": true }))
            }
            ServingStatus::Serving => output::line("serving"),
            _ if self.live && global.json => output::json(serde_json::json!({ "serving": false })),
            _ if self.live => output::line("running"),
            _ if self.ready => Err(Problem::Unavailable(
                "it runs, but has no leader or no vote, or has yet to catch up".into(),
            )
            .into()),
            _ => Err(Problem::Unavailable("it runs, but has no leader to work with".into()).into()),
        }
    }
}
