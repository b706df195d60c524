//! The flags that every operator's command shares, and its connection to a router.

use allot_api::v1::admin_service_client::AdminServiceClient;
use allot_api::v1::allocation_service_client::AllocationServiceClient;
use allot_api::v1::{Bidder, ListBiddersRequest};
use allot_wire::{Dialer, limits};
use anyhow::Result;
use tonic::transport::Channel;
use tonic_health::pb::health_client::HealthClient;

use crate::exit::Problem;

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:7400";

#[derive(clap::Args)]
#[command(next_help_heading = "Options for all commands")]
pub struct Global {
    /// The router to talk to
    #[arg(long, global = true, value_name = "HOST:PORT", env = "ALLOT_ENDPOINT")]
    #[arg(default_value = DEFAULT_ADDRESS)]
    endpoint: String,
    /// Print JSON, with money in micros
    #[arg(long, global = true)]
    pub json: bool,
}

impl Global {
    pub async fn connect(&self) -> Result<Connection> {
        Connection::to(self.endpoint.trim_start_matches("http://")).await
    }
}

#[derive(Clone)]
pub struct Connection(Channel);

impl Connection {
    pub async fn to(address: &str) -> Result<Self> {
        allot_wire::check_address(address).map_err(Problem::Input)?;
        let endpoint = Dialer::default().endpoint(address);
        let endpoint =
            endpoint.ok_or_else(|| Problem::Input(format!("cannot dial {address:?}")))?;
        let channel = endpoint.connect().await.map_err(|error| {
            let cause = anyhow::Error::from(error).root_cause().to_string();
            Problem::Unavailable(format!(
                "no router answers at {address} ({cause}); start one with `allot dev`, or pass --endpoint"
            ))
        })?;
        Ok(Self(channel))
    }

    pub fn admin(&self) -> AdminServiceClient<Channel> {
        AdminServiceClient::new(self.0.clone())
            .max_decoding_message_size(limits::CLUSTER_MESSAGE_BYTES)
    }

    pub fn allocation(&self) -> AllocationServiceClient<Channel> {
        AllocationServiceClient::new(self.0.clone())
            .max_decoding_message_size(limits::CLUSTER_MESSAGE_BYTES)
    }

    pub fn health(&self) -> HealthClient<Channel> {
        HealthClient::new(self.0.clone())
    }

    /// Every page of bidders.
    pub async fn bidders(&self) -> Result<Vec<Bidder>> {
        let (mut bidders, mut request) = (Vec::new(), ListBiddersRequest::default());
        loop {
            let page = self.admin().list_bidders(request.clone()).await?.into_inner();
            bidders.extend(page.bidders);
            if page.next_page_token.is_empty() {
                return Ok(bidders);
            }
            request.page_token = page.next_page_token;
        }
    }
}
