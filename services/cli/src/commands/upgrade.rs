use allot_api::v1::FinalizeUpgradeRequest;
use anyhow::Result;
use serde_json::json;

use crate::connect::Global;
use crate::output;

/// Finish an upgrade
#[derive(clap::Args)]
#[command(
    after_help = "To upgrade, restart the servers one at a time with the new program. Until you
finalize, the old one can come back in the same way. `allot status` shows the versions.

Example:
  allot upgrade finalize"
)]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Raise the data to the version that all servers run; no older one can run afterwards
    Finalize,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let Action::Finalize = self.action;
        let mut admin = global.connect().await?.admin();
        let version = admin.finalize_upgrade(FinalizeUpgradeRequest {}).await?.get_ref().version;
        if global.json {
            return output::json(json!({ "version": version }));
        }
        output::line(format!("The data is of version {version}."))
    }
}
