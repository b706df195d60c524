//! Takes in a peer's stream.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};

use super::{Arrival, Transport};
use crate::disk::Snapshot;
use crate::pb::raft_service_server::RaftService;
use crate::pb::talk_request::Kind;
use crate::pb::{TalkRequest, TalkResponse};
use crate::replica::Delivery;

const HANG_UP_TIMEOUT: Duration = Duration::from_secs(1);

pub struct Service<T>(pub(super) Arc<Transport<T>>);

#[tonic::async_trait]
impl<T: From<Arrival> + Send + 'static> RaftService for Service<T> {
    type TalkStream = ReceiverStream<Result<TalkResponse, Status>>;

    async fn talk(
        &self,
        request: Request<Streaming<TalkRequest>>,
    ) -> Result<Response<Self::TalkStream>, Status> {
        let mut frames = request.into_inner();
        let Some(Kind::Greeting(peer)) = frames.message().await?.and_then(|frame| frame.kind)
        else {
            return Err(Status::invalid_argument("a stream must open with a greeting"));
        };
        let transport = Arc::clone(&self.0);
        let trusted = transport.trusts(&peer).map_err(Status::failed_precondition);
        // A stranger is greeted too: that is how a wiped replica learns what it is.
        let greeting = TalkResponse { greeting: Some(transport.greeting()) };
        let (replies, stream) = mpsc::channel(1);
        tokio::spawn(async move {
            replies.send(Ok(greeting)).await.ok();
            if trusted.is_ok()
                && let Err(status) = receive(&transport, frames, &replies).await
            {
                replies.send(Err(status)).await.ok();
            }
        });
        Ok(Response::new(ReceiverStream::new(stream)))
    }
}

async fn receive<T: From<Arrival> + Send + 'static>(
    transport: &Transport<T>,
    mut frames: Streaming<TalkRequest>,
    replies: &mpsc::Sender<Result<TalkResponse, Status>>,
) -> Result<(), Status> {
    let mut records = Vec::new();
    while let Some(frame) = frames.message().await? {
        let (delivery, is_last) = match frame.kind {
            Some(Kind::Envelope(envelope)) => (Delivery::Message(envelope), false),
            Some(Kind::Snapshot(part)) => {
                records.extend(part.records);
                let Some((envelope, meta)) = part.envelope.zip(part.meta) else { continue };
                // Installing it blocks this thread, maybe for longer than a connection lasts in
                // silence. So the sender is first told that it came, and hangs up.
                replies.send(Ok(TalkResponse::default())).await.ok();
                timeout(HANG_UP_TIMEOUT + transport.peers.round_trip(), frames.message())
                    .await
                    .ok();
                let records = std::mem::take(&mut records);
                (Delivery::Snapshot(envelope, Snapshot { meta, records }), true)
            }
            Some(Kind::Greeting(_)) | None => continue,
        };
        if !transport.deliver(delivery).await {
            return Err(Status::unavailable("the replica has stopped"));
        }
        if is_last {
            break;
        }
    }
    Ok(())
}
