//! The gRPC side: handlers only enqueue and wait, so a caller that goes away breaks nothing.

use allot_wire::pb::shard_service_server::ShardService;
use allot_wire::pb::{ProbeRequest, ProbeResponse, SessionRequest, SessionResponse};
use tokio::sync::{mpsc, oneshot};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use crate::worker::{Caller, Input};

/// With this many replies owed or unread, a session's requests are left in the network.
const OPEN_REQUESTS: usize = 1024;

pub struct Service {
    pub inbox: mpsc::Sender<Input>,
}

#[tonic::async_trait]
impl ShardService for Service {
    async fn probe(&self, _: Request<ProbeRequest>) -> Result<Response<ProbeResponse>, Status> {
        let (reply, answer) = oneshot::channel();
        self.inbox.send(Input::Probe(reply)).await.ok();
        answer.await.map(Response::new).map_err(|_| Status::unavailable("the replica has stopped"))
    }

    type SessionStream = ReceiverStream<Result<SessionResponse, Status>>;

    async fn session(
        &self,
        request: Request<Streaming<SessionRequest>>,
    ) -> Result<Response<Self::SessionStream>, Status> {
        let (replies, stream) = mpsc::channel(OPEN_REQUESTS);
        let (inbox, mut requests) = (self.inbox.clone(), request.into_inner());
        tokio::spawn(async move {
            loop {
                let request = tokio::select! {
                    request = requests.message() => request.ok()??,
                    () = inbox.closed() => return None::<()>,
                };
                let caller =
                    Caller { id: request.id, room: replies.clone().reserve_owned().await.ok()? };
                inbox.send(Input::Request(caller, request.kind?)).await.ok()?;
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}
