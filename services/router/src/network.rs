//! How a router reaches replicas.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use allot_net::Dialer;
use allot_protocol::pb::shard_service_client::ShardServiceClient;
use allot_protocol::pb::{
    ExportRequest, ExportResponse, ProbeRequest, ProbeResponse, SessionRequest, SessionResponse,
};
use allot_protocol::{limits, version};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::Channel;
use tonic::{Request, Status};

use crate::lock::lock;

/// A name is looked up only for a new connection, and an old one may lead to another replica by now.
const CHANNEL_LIFE: Duration = Duration::from_secs(12);

/// The second implementation is the fault simulator's. Callers set their own timeouts.
#[tonic::async_trait]
pub trait Network: Send + Sync {
    /// The error is for an operator.
    async fn probe(&self, address: &str) -> Result<ProbeResponse, String>;

    /// Sends `requests` in order. The replies end when the connection does.
    async fn open(
        &self,
        address: &str,
        requests: mpsc::Receiver<SessionRequest>,
    ) -> Option<BoxStream<'static, SessionResponse>>;

    /// The parts of a checkpoint that has reached `least_index`.
    async fn export(
        &self,
        address: &str,
        least_index: u64,
    ) -> Result<BoxStream<'static, Result<ExportResponse, Status>>, Status>;

    /// Its addresses, credentials and round trip.
    fn dialer(&self) -> &Dialer;

    /// The address to show to an operator.
    fn shown(&self, address: &str) -> String {
        self.dialer().resolve(address)
    }

    fn round_trip(&self) -> Duration {
        self.dialer().round_trip
    }
}

pub struct GrpcNetwork {
    dialer: Dialer,
    /// The channels whose last probe was answered, and when each was made.
    idle: Mutex<HashMap<String, (Channel, Instant)>>,
}

impl GrpcNetwork {
    pub fn new(dialer: Dialer) -> Self {
        Self { dialer, idle: Mutex::default() }
    }

    /// With a connection of its own.
    fn client(&self, address: &str) -> Option<ShardServiceClient<Channel>> {
        let client = ShardServiceClient::new(self.dialer.channel(address)?);
        Some(client.max_decoding_message_size(limits::CLUSTER_MESSAGE_BYTES))
    }
}

fn versioned<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert(version::HEADER, version::current().into());
    request
}

#[tonic::async_trait]
impl Network for GrpcNetwork {
    async fn probe(&self, address: &str) -> Result<ProbeResponse, String> {
        let kept = lock(&self.idle).remove(address).filter(|it| it.1.elapsed() < CHANNEL_LIFE);
        let channel = kept.or_else(|| Some((self.dialer.channel(address)?, Instant::now())));
        let (channel, made) = channel.ok_or("its address is malformed")?;
        let probed =
            ShardServiceClient::new(channel.clone()).probe(versioned(ProbeRequest {})).await;
        let response = probed.map_err(|status| self.dialer.cause_of(&status))?;
        lock(&self.idle).insert(address.into(), (channel, made));
        Ok(response.into_inner())
    }

    async fn open(
        &self,
        address: &str,
        requests: mpsc::Receiver<SessionRequest>,
    ) -> Option<BoxStream<'static, SessionResponse>> {
        let mut client = self.client(address)?;
        let replies =
            client.session(versioned(ReceiverStream::new(requests))).await.ok()?.into_inner();
        Some(tokio_stream::StreamExt::map_while(replies, Result::ok).boxed())
    }

    async fn export(
        &self,
        address: &str,
        least_index: u64,
    ) -> Result<BoxStream<'static, Result<ExportResponse, Status>>, Status> {
        let client = self.client(address).ok_or_else(|| Status::unavailable("no such address"));
        Ok(client?.export(versioned(ExportRequest { least_index })).await?.into_inner().boxed())
    }

    fn dialer(&self) -> &Dialer {
        &self.dialer
    }
}
