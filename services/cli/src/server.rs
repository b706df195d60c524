//! What the commands that serve have in common: telemetry, a port, and a signal to stop.

use std::time::Duration;

use allot_net::access::Role;
use allot_net::{ClusterFile, Dialer};
use allot_telemetry::{LogFormat, Telemetry, gauge};
use anyhow::{Context, Result};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio_util::sync::CancellationToken;

use crate::connect::Global;
use crate::exit::Problem;

#[derive(clap::Args)]
#[command(next_help_heading = "Options for servers")]
pub struct Options {
    /// Listen on an address other than loopback without credentials, open to all who reach it
    #[arg(long)]
    insecure: bool,
    /// Serve Prometheus metrics at /metrics on this address
    #[arg(long, value_name = "ADDR", env = "ALLOT_METRICS_LISTEN")]
    metrics_listen: Option<String>,
    #[arg(long, value_name = "FORMAT", env = "ALLOT_LOG_FORMAT", default_value = "text")]
    #[arg(value_parser = ["text", "json"])]
    log_format: String,
}

/// For the servers of a cluster that spans machines.
#[derive(clap::Args)]
pub struct Network {
    /// The longest round trip between servers, if it is over 100 ms; give it to all of them
    #[arg(long, value_name = "MS", env = "ALLOT_ROUND_TRIP_MS", default_value_t = 0)]
    #[arg(value_parser = clap::value_parser!(u64).range(..=1000), hide_default_value = true)]
    round_trip_ms: u64,
}

impl Network {
    /// From now on, changes to the file of credentials take effect.
    pub fn dialer(&self, global: &Global, role: Role, cluster: &ClusterFile) -> Result<Dialer> {
        let dialer = crate::connect::dialer(global.credentials.as_deref())?;
        if let Some(credentials) = dialer.credentials.clone() {
            if credentials.role() != Some(role) {
                let cause = format!("these --credentials are not a {role}'s; give it {role}.pem");
                return Err(Problem::Input(cause).into());
            }
            let expiry = gauge("allot.certificate.expiry.seconds", "When it expires, since 1970");
            tokio::spawn(credentials.follow(move |time| expiry.record(time as u64, &[])));
        }
        let round_trip = Duration::from_millis(self.round_trip_ms);
        Ok(Dialer { moved: cluster.moved.clone().into(), round_trip, ..dialer })
    }
}

impl Options {
    /// Starts logs at `level`, and exports for as long as the result is kept.
    pub async fn telemetry(&self, service: &'static str, level: &str) -> Result<Telemetry> {
        let format = if self.log_format == "json" { LogFormat::Json } else { LogFormat::Text };
        allot_telemetry::log_to_stderr(level, format);
        let scrapes = match &self.metrics_listen {
            Some(address) => Some(listen(address).await?),
            None => None,
        };
        Ok(Telemetry::start(service, scrapes)?)
    }

    /// Listens for calls, unless that would let in anyone on the network unasked.
    pub async fn listen(&self, address: &str, global: &Global) -> Result<TcpListener> {
        if !is_loopback(address).await? && global.credentials.is_none() && !self.insecure {
            return Err(Problem::Input(format!(
                "anyone who reaches {address} could spend and change budgets; give routers and \
                 shards --credentials from `allot certs`, or pass --insecure"
            ))
            .into());
        }
        listen(address).await
    }
}

pub async fn is_loopback(address: &str) -> Result<bool, Problem> {
    let found = tokio::net::lookup_host(address).await;
    let mut found =
        found.map_err(|error| Problem::Input(format!("cannot listen on {address}: {error}")))?;
    Ok(found.all(|it| it.ip().is_loopback()))
}

/// For a command that serves only itself.
pub fn log_at(level: &str) {
    allot_telemetry::log_to_stderr(level, LogFormat::Text);
}

pub async fn listen(address: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

/// Cancelled by SIGTERM or Ctrl-C.
pub fn stop_signal() -> Result<CancellationToken> {
    let stop = CancellationToken::new();
    for kind in [SignalKind::terminate(), SignalKind::interrupt()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}
