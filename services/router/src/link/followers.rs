//! Sessions with a shard's followers, which take turns to score large rounds.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use allot_protocol::pb::ScoreRequest;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::session_response::Kind as Reply;
use tokio::time::{Instant, sleep};

use super::session::Session;
use super::silence::Silence;
use super::{Link, RETRY_PAUSE, Response};
use crate::lock::lock;

/// A follower that answers nobody for this long is given up.
const SILENCE_LIMIT: Duration = Duration::from_millis(750);
/// How long one is passed over after it has failed or declined.
const REST: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Followers {
    by_address: BTreeMap<String, Follower>,
    turn: usize,
}

#[derive(Default)]
struct Follower {
    session: Option<Arc<Session>>,
    rests_until: Option<Instant>,
}

impl Link {
    /// Has the follower whose turn it is reply. `None` leaves that to the leader.
    pub async fn score_on_follower(
        self: &Arc<Self>,
        request: impl FnOnce() -> ScoreRequest,
        traceparents: &[String],
    ) -> Option<Response> {
        let (address, session) = self.next_follower()?;
        let silent = async {
            while session.elapsed(Silence::since) < SILENCE_LIMIT {
                sleep(RETRY_PAUSE).await;
            }
            session.retired.cancel();
        };
        let response = tokio::select! {
            biased;
            response = session.send(Request::Score(request()), traceparents, None).response() => response.ok(),
            () = silent => None,
        };
        let response = response.filter(|it| matches!(it.reply, Reply::Scores(_)));
        if response.is_none() {
            lock(&self.followers)
                .by_address
                .entry(address)
                .and_modify(|it| it.rests_until = Some(Instant::now() + REST));
        }
        response
    }

    /// Their addresses.
    pub fn members(&self) -> Vec<String> {
        lock(&self.state).members.addresses.clone()
    }

    /// The leader has more else to do, so it gets half as many turns as a follower. This begins to connect to
    /// a follower that has no session.
    fn next_follower(self: &Arc<Self>) -> Option<(String, Arc<Session>)> {
        let (members, leader) = {
            let state = lock(&self.state);
            (state.members.addresses.clone(), state.leader.clone())
        };
        let Followers { by_address, turn } = &mut *lock(&self.followers);
        let gone = by_address.extract_if(.., |address, _| !members.contains(address));
        gone.flat_map(|it| it.1.session).for_each(|session| session.retired.cancel());
        *turn = turn.wrapping_add(1);
        let followers = members.iter().filter(|it| **it != leader);
        let address =
            followers.clone().chain(followers.clone()).nth(*turn % (2 * followers.count() + 1))?;
        let (follower, now) = (by_address.entry(address.clone()).or_default(), Instant::now());
        if follower.rests_until.is_some_and(|until| now < until) {
            return None;
        }
        follower.session.take_if(|it| it.retired.is_cancelled());
        if follower.session.is_none() {
            follower.rests_until = Some(now + REST.max(2 * self.probe_timeout()));
            let connect = Arc::clone(self).connect_follower(address.clone());
            tokio::spawn(self.shared.stop.clone().run_until_cancelled_owned(connect));
        }
        Some((address.clone(), follower.session.clone()?))
    }

    async fn connect_follower(self: Arc<Self>, address: String) -> Option<()> {
        let probe = self.probe(&address).await.ok()?;
        let session = Some(self.open_session(&address, &probe).await?);
        lock(&self.followers).by_address.insert(address, Follower { session, rests_until: None });
        Some(())
    }

    /// For when the leader has gone, since its successor may be of another founding.
    pub(super) fn leave_followers(&self) {
        let all = std::mem::take(&mut lock(&self.followers).by_address);
        all.into_values().flat_map(|it| it.session).for_each(|session| session.retired.cancel());
    }
}
