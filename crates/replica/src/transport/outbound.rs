//! Keeps a stream to each peer. Raft sends again what is lost, so a full queue drops messages.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Streaming;

use super::{Arrival, RETRY_PAUSE, Transport, lock};
use crate::folder::Exporter;
use crate::pb::raft_service_client::RaftServiceClient;
use crate::pb::talk_request::Kind;
use crate::pb::{Envelope, Greeting, SnapshotPart, TalkRequest, TalkResponse};
use crate::replica::{Delivery, Outbound};

const QUEUE_MESSAGES: usize = 256;
const GREETING_TIMEOUT: Duration = Duration::from_secs(1);
/// For the name, TCP, TLS and the call.
const GREETING_TRIPS: u32 = 4;
/// A stream closes after this long without a message, which is how former members are let go.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const SNAPSHOT_PART_BYTES: usize = 1 << 20;

/// Sends for the replica, and never makes it wait.
pub struct Outbox<T> {
    transport: Arc<Transport<T>>,
    exporter: Exporter,
    queues: HashMap<u64, mpsc::Sender<Envelope>>,
}

impl<T: From<Arrival> + Send + 'static> Outbox<T> {
    pub fn new(transport: Arc<Transport<T>>, exporter: Exporter) -> Self {
        Self { transport, exporter, queues: HashMap::new() }
    }

    pub fn send(&mut self, message: Outbound) {
        let Outbound { to, address, envelope, with_snapshot } = message;
        let peer = || Peer {
            transport: Arc::clone(&self.transport),
            id: to,
            address: address
                .or_else(|| lock(&self.transport.addresses).get(&to).cloned())
                .unwrap_or_default(),
        };
        if with_snapshot {
            tokio::spawn(peer().send_snapshot(envelope, self.exporter.clone()));
            return;
        }
        if self.queues.get(&to).is_none_or(mpsc::Sender::is_closed) {
            let (queue, messages) = mpsc::channel(QUEUE_MESSAGES);
            tokio::spawn(peer().forward(messages));
            self.queues.retain(|_, queue| !queue.is_closed());
            self.queues.insert(to, queue);
        }
        self.queues[&to].try_send(envelope).ok();
    }
}

pub(super) struct Connection {
    frames: mpsc::Sender<TalkRequest>,
    replies: Streaming<TalkResponse>,
}

impl Connection {
    async fn send(&mut self, kind: Kind) -> Option<()> {
        tokio::select! {
            sent = self.frames.send(TalkRequest { kind: Some(kind) }) => sent.ok(),
            _ = self.replies.message() => None,
        }
    }
}

impl<T: From<Arrival> + Send + 'static> Transport<T> {
    /// Opens a stream and exchanges greetings.
    pub(super) async fn greet(&self, address: &str) -> Result<(Greeting, Connection), String> {
        let (frames, stream) = mpsc::channel(4);
        frames.try_send(TalkRequest { kind: Some(Kind::Greeting(self.greeting())) }).ok();
        let channel = self.peers.channel(address).ok_or("its address is not known yet")?;
        let exchange = async {
            let call = RaftServiceClient::new(channel).talk(ReceiverStream::new(stream)).await;
            let mut replies = call?.into_inner();
            Ok((replies.message().await?, replies))
        };
        let answer = timeout(GREETING_TIMEOUT + GREETING_TRIPS * self.peers.round_trip(), exchange);
        let answer = answer.await.map_err(|_| "it does not answer")?;
        let (first, replies) = answer.map_err(|status| self.peers.cause_of(&status))?;
        let greeting = first.and_then(|it| it.greeting).ok_or("it hangs up")?;
        self.peers.check_version(greeting.version)?;
        Ok((greeting, Connection { frames, replies }))
    }
}

struct Peer<T> {
    transport: Arc<Transport<T>>,
    id: u64,
    address: String,
}

impl<T: From<Arrival> + Send + 'static> Peer<T> {
    async fn connect(&self) -> Result<Connection, String> {
        let (greeting, connection) = self.transport.greet(&self.address).await?;
        self.transport.trusts(&greeting)?;
        if greeting.id != self.id {
            return Err("a new replica has its address; see `allot member replace`".into());
        }
        Ok(connection)
    }

    async fn forward(self, mut messages: mpsc::Receiver<Envelope>) {
        let mut connection = None;
        while let Ok(Some(envelope)) = timeout(IDLE_TIMEOUT, messages.recv()).await {
            let open = match connection.take() {
                Some(open) => Ok(open),
                None => self.transport.note(&self.address, self.connect().await),
            };
            match open {
                Ok(mut open) => {
                    connection = open.send(Kind::Envelope(envelope)).await.map(|()| open);
                }
                Err(_) => {
                    while messages.try_recv().is_ok() {}
                    self.transport.deliver(Delivery::Unreachable(self.id)).await;
                    sleep(RETRY_PAUSE).await;
                }
            }
        }
    }

    async fn send_snapshot(self, envelope: Envelope, exporter: Exporter) {
        let sent = self.try_snapshot(envelope, exporter).await;
        match &sent {
            Ok(bytes) => tracing::info!(peer = self.address, bytes, "sent a snapshot"),
            Err(cause) => tracing::warn!(peer = self.address, "a snapshot failed: {cause}"),
        }
        self.transport.deliver(Delivery::SnapshotSent { to: self.id, arrived: sent.is_ok() }).await;
    }

    async fn try_snapshot(&self, envelope: Envelope, exporter: Exporter) -> Result<usize, String> {
        const BROKEN: &str = "the stream broke";
        let mut connection = self.connect().await?;
        let exported = tokio::task::spawn_blocking(move || exporter.export()).await;
        let snapshot = exported.map_err(|it| it.to_string())?.map_err(|it| it.to_string())?;
        let (mut part, mut bytes, mut sent) = (SnapshotPart::default(), 0, 0);
        for record in snapshot.records {
            bytes += record.key.len() + record.value.len();
            part.records.push(record);
            if bytes - sent >= SNAPSHOT_PART_BYTES {
                connection.send(Kind::Snapshot(std::mem::take(&mut part))).await.ok_or(BROKEN)?;
                sent = bytes;
            }
        }
        (part.meta, part.envelope) = (Some(snapshot.meta), Some(envelope));
        connection.send(Kind::Snapshot(part)).await.ok_or(BROKEN)?;
        connection.replies.message().await.map_err(|status| status.message().to_owned())?;
        Ok(bytes)
    }
}
