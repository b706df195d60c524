//! One stream to one leader, and the requests on it that are unanswered.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_wire::pb::session_request::Kind as Request;
use allot_wire::pb::session_response::Kind as Reply;
use allot_wire::pb::{SessionRequest, SessionResponse};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::lock;

const OPEN_REQUESTS: usize = 1024;
/// How long a former leader gets to say what became of its last commands.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// Why a request has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trouble {
    /// It had no effect, and never will.
    NotDone,
    InDoubt,
}

/// A reply that is yet to come.
pub struct Pending(Option<oneshot::Receiver<Reply>>);

impl Pending {
    pub const NOT_SENT: Self = Self(None);

    pub async fn reply(self) -> Result<Reply, Trouble> {
        match self.0.ok_or(Trouble::NotDone)?.await {
            Ok(Reply::NotLeader(_) | Reply::Busy(_)) => Err(Trouble::NotDone),
            Ok(Reply::InDoubt(_)) | Err(_) => Err(Trouble::InDoubt),
            Ok(reply) => Ok(reply),
        }
    }
}

pub struct Session {
    requests: mpsc::Sender<SessionRequest>,
    open: Mutex<Open>,
    /// Cancelled once new requests should go elsewhere.
    pub retired: CancellationToken,
}

struct Open {
    next_id: u64,
    waiting: BTreeMap<u64, oneshot::Sender<Reply>>,
    /// The last reply, or the request that ended a time with nothing to wait for.
    waiting_since: Instant,
    /// The stream ended with requests unanswered.
    cut_off: bool,
}

impl Session {
    pub fn new() -> (Arc<Self>, mpsc::Receiver<SessionRequest>) {
        let (requests, outgoing) = mpsc::channel(OPEN_REQUESTS);
        let open = Open {
            next_id: 0,
            waiting: BTreeMap::new(),
            waiting_since: Instant::now(),
            cut_off: false,
        };
        let retired = CancellationToken::new();
        (Arc::new(Self { requests, open: Mutex::new(open), retired }), outgoing)
    }

    /// Sends at once, so that requests arrive in the order of these calls.
    pub fn send(&self, request: Request, traceparents: &[String]) -> Pending {
        let mut open = lock(&self.open);
        let id = open.next_id;
        let request = SessionRequest { id, kind: Some(request), traceparents: traceparents.into() };
        if self.retired.is_cancelled()
            || open.waiting.len() >= OPEN_REQUESTS
            || self.requests.try_send(request).is_err()
        {
            return Pending::NOT_SENT;
        }
        if open.waiting.is_empty() {
            open.waiting_since = Instant::now();
        }
        let (reply, pending) = oneshot::channel();
        open.next_id += 1;
        open.waiting.insert(id, reply);
        Pending(Some(pending))
    }

    pub fn silent_since(&self) -> Option<Instant> {
        let open = lock(&self.open);
        (open.cut_off || !open.waiting.is_empty()).then_some(open.waiting_since)
    }

    /// Hands out replies until the stream ends, or a little after the session is retired.
    pub async fn listen(self: Arc<Self>, replies: BoxStream<'static, SessionResponse>) {
        let mut replies = std::pin::pin!(replies.take_until(async {
            self.retired.cancelled().await;
            sleep(LAST_WORDS).await;
        }));
        while let Some(SessionResponse { id, kind: Some(reply) }) = replies.next().await {
            let mut open = lock(&self.open);
            if matches!(reply, Reply::NotLeader(_) | Reply::InDoubt(_)) {
                self.retired.cancel();
            } else {
                open.waiting_since = Instant::now();
            }
            if let Some(waiting) = open.waiting.remove(&id) {
                waiting.send(reply).ok();
            }
        }
        self.retired.cancel();
        let mut open = lock(&self.open);
        open.cut_off = !std::mem::take(&mut open.waiting).is_empty();
    }
}
