//! One stream to one leader, and the requests on it that are unanswered.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use allot_protocol::pb::{SessionRequest, SessionResponse};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tokio_util::sync::CancellationToken;

use super::Confirmation;
use super::silence::{Answered, Silence};
use crate::lock::lock;

const OPEN_REQUESTS: usize = 1024;
/// Operators' reads and changes may be no more than this of them, so that queries have the rest.
const OPERATORS_REQUESTS: usize = 256;
/// How long a former leader gets to say what became of its last commands.
const DRAIN_TIMEOUT: Duration = Duration::from_millis(500);

/// Why a request has no reply.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RequestError {
    /// It had no effect, and never will.
    NotDone,
    InDoubt,
}

pub struct Response {
    pub reply: Reply,
    /// The last entry that the leader had applied.
    pub applied_index: u64,
}

/// A reply that is yet to come.
pub struct Pending(Option<oneshot::Receiver<Response>>);

impl Pending {
    pub const NOT_SENT: Self = Self(None);

    pub async fn response(self) -> Result<Response, RequestError> {
        let response =
            self.0.ok_or(RequestError::NotDone)?.await.map_err(|_| RequestError::InDoubt)?;
        match response.reply {
            Reply::NotLeader(_) | Reply::Busy(_) => Err(RequestError::NotDone),
            Reply::InDoubt(_) => Err(RequestError::InDoubt),
            _ => Ok(response),
        }
    }

    pub async fn reply(self) -> Result<Reply, RequestError> {
        Ok(self.response().await?.reply)
    }
}

pub struct Session {
    requests: mpsc::Sender<SessionRequest>,
    open: Mutex<Open>,
    /// Cancelled once new requests should go elsewhere.
    pub retired: CancellationToken,
}

#[derive(Default)]
struct Open {
    next_id: u64,
    waiting: BTreeMap<u64, Waiter>,
    of_operators: usize,
    silence: Silence,
    heard_index: u64,
}

struct Waiter {
    reply: oneshot::Sender<Response>,
    answered: Answered,
    is_operators: bool,
    sent: Instant,
    confirmation: Option<Confirmation>,
}

impl Session {
    pub fn new(
        round_trip: Duration,
        retired: CancellationToken,
    ) -> (Arc<Self>, mpsc::Receiver<SessionRequest>) {
        let (requests, outgoing) = mpsc::channel(OPEN_REQUESTS);
        let open = Mutex::new(Open { silence: Silence::new(round_trip), ..Open::default() });

        (Arc::new(Self { requests, open, retired }), outgoing)
    }

    /// Sends at once, so that requests arrive in the order of these calls.
    pub fn send(
        &self,
        request: Request,
        traceparents: &[String],
        confirmation: Option<Confirmation>,
    ) -> Pending {
        let (mut open, answered) = (lock(&self.open), Answered::of(&request));
        let is_operators = answered == Answered::Slowly || matches!(request, Request::Read(_));
        let id = open.next_id;
        let request = SessionRequest { id, kind: Some(request), traceparents: traceparents.into() };
        if self.retired.is_cancelled()
            || open.waiting.len() >= OPEN_REQUESTS
            || is_operators && open.of_operators >= OPERATORS_REQUESTS
            || self.requests.try_send(request).is_err()
        {
            return Pending::NOT_SENT;
        }
        let ((reply, pending), sent) = (oneshot::channel(), Instant::now());
        open.next_id += 1;
        open.of_operators += usize::from(is_operators);
        open.silence.sent(answered, sent);
        open.waiting.insert(id, Waiter { reply, answered, is_operators, sent, confirmation });
        Pending(Some(pending))
    }

    /// How long it has been since a moment that `since` picks, or zero if there is none.
    pub fn elapsed(&self, since: impl FnOnce(&Silence) -> Option<Instant>) -> Duration {
        since(&lock(&self.open).silence).map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// The highest applied index that a reply has had.
    pub fn heard_index(&self) -> u64 {
        lock(&self.open).heard_index
    }

    /// Hands out replies until the stream ends, or a little after the session is retired.
    pub async fn listen(self: Arc<Self>, replies: BoxStream<'static, SessionResponse>) {
        let mut replies = std::pin::pin!(replies.take_until(async {
            self.retired.cancelled().await;
            sleep(DRAIN_TIMEOUT).await;
        }));
        while let Some(SessionResponse { id, kind: Some(reply), applied_index }) =
            replies.next().await
        {
            let (mut open, now) = (lock(&self.open), Instant::now());
            let is_alive = !matches!(reply, Reply::NotLeader(_) | Reply::InDoubt(_));
            if !is_alive {
                self.retired.cancel();
            }
            open.heard_index = open.heard_index.max(applied_index);
            let Some(waiter) = open.waiting.remove(&id) else { continue };
            open.of_operators -= usize::from(waiter.is_operators);
            open.silence.replied(waiter.answered, now - waiter.sent, is_alive, now);
            if let (Some(confirmation), Reply::Outcome(_)) = (waiter.confirmation, &reply) {
                confirmation.confirm(applied_index);
            }
            waiter.reply.send(Response { reply, applied_index }).ok();
        }
        self.retired.cancel();
        lock(&self.open).waiting.clear();
    }
}
