use allot_api::v1::set_clock_request::Change;
use allot_api::v1::{RepairClockRequest, SetClockRequest};
use anyhow::Result;
use serde_json::json;

use crate::connect::Global;
use crate::exit::Problem;
use crate::{output, values};

/// Repair a cluster's time, or move the clock of `allot dev --manual-clock`
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  allot clock repair\n  allot clock advance 6h\n  allot clock set 2026-03-09T03:00:00Z"
)]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Show the time
    Show,
    /// Move it on, by 90s, 5m, 24h and the like
    Advance {
        #[arg(value_name = "SPAN", value_parser = values::seconds)]
        seconds: i64,
    },
    /// Set it; the shards' time does not go back with it
    Set { time: String },
    /// Take shards whose time is over 5 minutes ahead back to their clocks; no budget is refilled
    Repair,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let change = match self.action {
            None | Some(Action::Show) => None,
            Some(Action::Repair) => return repair(global).await,
            Some(Action::Advance { seconds }) => Some(Change::AdvanceSeconds(seconds)),
            Some(Action::Set { time }) => Some(Change::Time(
                allot_import::parse_time(&time, "UTC", false).map_err(Problem::Input)?,
            )),
        };
        let time = global
            .connect()
            .await?
            .admin()
            .set_clock(SetClockRequest { change })
            .await?
            .get_ref()
            .time;
        if global.json {
            return output::json(json!({ "time": output::time(time), "unix_seconds": time }));
        }
        output::line(output::time(time))
    }
}

async fn repair(global: &Global) -> Result<()> {
    let answer = global.connect().await?.admin().repair_clock(RepairClockRequest {}).await?;
    let rewound = answer.into_inner().rewound_seconds;
    if global.json {
        return output::json(json!({ "rewound_seconds": rewound }));
    }
    if rewound.iter().all(|seconds| *seconds == 0) {
        return output::line("No shard's time is ahead.");
    }
    let rows = (0..).zip(rewound).map(|(shard, it)| [shard, it as u64].map(output::count));
    output::line(output::table(["shard", ">seconds taken back"], rows))
}
