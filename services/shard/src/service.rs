//! The gRPC side: handlers only enqueue and wait, so a caller that goes away breaks nothing.

use std::sync::Arc;

use allot_ledger::backup_parts;
use allot_net::Dialer;
use allot_panics::{Work, catch};
use allot_protocol::pb::shard_service_server::ShardService;
use allot_protocol::pb::{
    ExportRequest, ExportResponse, ProbeRequest, ProbeResponse, SessionRequest, SessionResponse,
    session_request,
};
use allot_replica::{ByteBudget, TICK, Transport};
use allot_telemetry::Span;
use prost::Message;
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::routers::{self, Sessions};
use crate::worker::{Caller, CheckpointBehind, Input};

/// With this many replies owed or unread, a session's requests are left in the network.
const OPEN_REQUESTS: usize = 1024;

pub struct Service {
    pub inbox: mpsc::Sender<Input>,
    /// For the requests of all routers, from their arrival to their reply.
    pub memory: ByteBudget,
    pub sessions: Sessions,
    pub transport: Arc<Transport<Input>>,
    pub dialer: Dialer,
    pub machine: String,
}

impl Service {
    async fn ask<T>(&self, input: impl FnOnce(oneshot::Sender<T>) -> Input) -> Result<T, Status> {
        let (reply, answer) = oneshot::channel();
        self.inbox.send(input(reply)).await.ok();
        answer.await.map_err(|_| Status::unavailable("the replica has stopped"))
    }
}

#[tonic::async_trait]
impl ShardService for Service {
    async fn probe(
        &self,
        request: Request<ProbeRequest>,
    ) -> Result<Response<ProbeResponse>, Status> {
        routers::version_of(&request)?;
        let unreached = self.transport.troubles();
        if self.transport.identity().applying {
            let causes = unreached.iter().map(|(peer, cause)| format!(" ({peer}: {cause})"));
            return Err(Status::unavailable(format!(
                "its folder is new, so it waits for all of the shard's replicas{}",
                causes.collect::<String>()
            )));
        }
        Ok(Response::new(ProbeResponse {
            unreached,
            oldest_router: self.sessions.oldest_version(),
            certificate_expiry: self.dialer.expiry(),
            machine: self.machine.clone(),
            ..self.ask(Input::Probe).await?
        }))
    }

    type ExportStream = tokio_stream::Iter<std::vec::IntoIter<Result<ExportResponse, Status>>>;

    async fn export(
        &self,
        request: Request<ExportRequest>,
    ) -> Result<Response<Self::ExportStream>, Status> {
        routers::version_of(&request)?;
        let least_index = request.get_ref().least_index;
        let exporter = loop {
            match self.ask(|reply| Input::Export(least_index, reply)).await? {
                Ok(exporter) => break exporter,
                Err(CheckpointBehind) => tokio::time::sleep(TICK).await,
            }
        };
        let read = move || -> Result<_, String> {
            let records = exporter.export().map_err(|fault| fault.to_string())?.records;
            let records = records.into_iter().map(|record| (record.key, record.value));
            let parts = catch(Work::Reading, || backup_parts(records));
            parts.map_err(|panic| panic.to_string())?.map_err(|cause| cause.to_string())
        };
        let parts = tokio::task::spawn_blocking(read).await.map_err(|it| it.to_string()).flatten();
        let parts = parts.map_err(Status::data_loss)?.into_iter();
        let replies: Vec<_> = parts.map(|part| Ok(ExportResponse { part: Some(part) })).collect();
        Ok(Response::new(tokio_stream::iter(replies)))
    }

    type SessionStream = ReceiverStream<Result<SessionResponse, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<SessionRequest>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let session = self.sessions.add(routers::version_of(&request)?);
        let (replies, stream) = mpsc::channel(OPEN_REQUESTS);
        let (inbox, mut requests) = (self.inbox.clone(), request.into_inner());
        let memory = self.memory.clone();
        tokio::spawn(async move {
            let _session = session;
            loop {
                let request = tokio::select! {
                    request = requests.message() => request.ok()??,
                    () = inbox.closed() => return None::<()>,
                };
                let name = match request.kind {
                    Some(session_request::Kind::Score(_)) => "shard score",
                    _ => "raft commit",
                };
                let spans = request
                    .traceparents
                    .iter()
                    .filter_map(|it| Span::serve(name, Some(it)))
                    .collect();
                let room = replies.clone().reserve_owned().await.ok()?;
                let memory = memory.reserve(request.encoded_len()).await;
                let caller = Caller { id: request.id, room, spans, memory };
                inbox.send(Input::Request(caller, request.kind?)).await.ok()?;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}
