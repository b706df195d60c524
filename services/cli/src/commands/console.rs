use allot_protocol::limits;
use anyhow::Result;
use jiff::tz::TimeZone;
use serde_json::json;
use tokio::net::TcpListener;

use crate::connect::Global;
use crate::exit::Problem;
use crate::{output, server};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7450";

/// Serve a web console on this machine, which talks to the cluster with your credentials
#[derive(clap::Args)]
#[command(
    after_help = "Every user of this machine can reach it, and do what your credentials allow.

Example:
  allot console --endpoint ads.example.com:7400 --credentials admin.pem --time-zone Europe/Berlin"
)]
pub struct Args {
    /// Where it listens, which must be on loopback; port 0 picks a free one
    #[arg(long, value_name = "ADDR", default_value = DEFAULT_ADDRESS)]
    listen: String,
    /// The zone of the overview's today and yesterday
    #[arg(long, value_name = "ZONE", default_value = "UTC", value_parser = limits::time_zone)]
    time_zone: String,
}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let (stop, listener) = (server::stop_signal()?, listen(&self.listen).await?);
        let connection = global.connect().await?;
        let url = format!("http://{}/", listener.local_addr()?);
        match global.json {
            true => output::line(json!({ "url": url }))?,
            false => output::line(format!("The console is at {url} until you press Ctrl-C."))?,
        }
        Ok(allot_console::serve(
            connection.channel(),
            TimeZone::get(&self.time_zone)?,
            listener,
            stop,
        )
        .await?)
    }
}

pub async fn listen(address: &str) -> Result<TcpListener> {
    if !server::is_loopback(address).await? {
        let cause = format!(
            "whoever reaches the console acts as you, so it cannot listen on {address}; to use it from elsewhere, run it there"
        );
        return Err(Problem::Input(cause).into());
    }
    server::listen(address).await
}
