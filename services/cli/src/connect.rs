//! The flags that every operator's command shares, and its connection to a router.

use std::path::{Path, PathBuf};

use allot_api::Client;
use allot_api::v1::Bidder;
use allot_api::v1::admin_service_client::AdminServiceClient;
use allot_api::v1::allocation_service_client::AllocationServiceClient;
use allot_net::Dialer;
use allot_net::access::{CredentialsFile, expiry_warning};
use allot_protocol::limits;
use anyhow::Result;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::exit::Problem;
use crate::output;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";

#[derive(clap::Args)]
#[command(next_help_heading = "Options for all commands")]
pub struct Global {
    /// The router to talk to
    #[arg(long, global = true, value_name = "HOST:PORT", env = "ALLOT_ENDPOINT")]
    #[arg(default_value = DEFAULT_ADDRESS)]
    endpoint: String,
    /// A file from `allot certs`, for a cluster that is secured; a server that has one lets in only
    /// callers that have one too
    #[arg(long, global = true, value_name = "FILE", env = "ALLOT_CREDENTIALS")]
    pub credentials: Option<PathBuf>,
    /// Print JSON, with money in micros
    #[arg(long, global = true)]
    pub json: bool,
}

impl Global {
    pub async fn connect(&self) -> Result<Connection> {
        let address =
            self.endpoint.split_once("://").map_or(&*self.endpoint, |(_, address)| address);
        let dialer = dialer(self.credentials.as_deref())?;
        let connection = Connection::through(&dialer, address).await?;
        dialer.expiry().and_then(|it| expiry_warning("your", it)).inspect(|it| output::warn(it));
        Ok(connection)
    }
}

pub fn dialer(credentials: Option<&Path>) -> Result<Dialer> {
    let credentials = credentials.map(CredentialsFile::read).transpose().map_err(Problem::Input)?;
    Ok(Dialer { credentials, ..Dialer::default() })
}

#[derive(Clone)]
pub struct Connection(Channel);

impl Connection {
    pub async fn to(address: &str) -> Result<Self> {
        Self::through(&Dialer::default(), address).await
    }

    async fn through(dialer: &Dialer, address: &str) -> Result<Self> {
        allot_net::check_address(address).map_err(Problem::Input)?;
        let endpoint = dialer.endpoint(address);
        let endpoint =
            endpoint.ok_or_else(|| Problem::Input(format!("cannot dial {address:?}")))?;
        let unavailable = |error: anyhow::Error, advice| {
            Problem::Unavailable(match dialer.cause_of(error.as_ref()) {
                cause if cause.contains("alert: CertificateRevoked") => {
                    format!("{address} refuses these credentials, which are revoked; get new ones")
                }
                cause => format!("no router answers at {address} ({cause}); {advice}"),
            })
        };
        let secured = "pass --credentials of its cluster if it is secured, and none if it is not";
        let channel = endpoint.connect().await.map_err(|error| {
            let error = anyhow::Error::from(error);
            let is_there = !error.chain().any(|cause| {
                cause.to_string().starts_with("tcp ") || cause.to_string() == "dns error"
            });
            unavailable(
                error,
                if is_there { secured } else { "start one with `allot dev`, or pass --endpoint" },
            )
        })?;
        // A server that wants other credentials says so only by hanging up on the first call.
        let connection = Self(channel);
        let greeting = connection.health().check(HealthCheckRequest::default()).await;
        greeting.map_err(|status| unavailable(status.into(), secured))?;
        Ok(connection)
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.0.clone())
            .max_decoding_message_size(limits::CLUSTER_MESSAGE_BYTES)
    }

    pub fn allocation(&self) -> AllocationServiceClient<Channel> {
        AllocationServiceClient::new(self.0.clone())
            .max_decoding_message_size(limits::CLUSTER_MESSAGE_BYTES)
    }

    pub fn channel(&self) -> Channel {
        self.0.clone()
    }

    pub fn client(&self) -> Client {
        Client::from_channels([self.0.clone()]).expect("it has a router")
    }

    pub fn health(&self) -> HealthClient<Channel> {
        HealthClient::new(self.0.clone())
    }

    /// Every page of bidders.
    pub async fn bidders(&self) -> Result<Vec<Bidder>> {
        Ok(allot_net::pages::bidders(self.admin()).await?)
    }
}
