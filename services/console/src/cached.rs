//! A read that pages share, so that looking never becomes the cluster's main load.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt};
use tokio::time::{Instant, timeout};
use tonic::Status;

/// A page waits this long for a read. Then it shows the last one if that is recent, or that it is loading.
const PATIENCE: Duration = Duration::from_secs(2);
/// A read is recent for this long after it has ceased to stand.
const RECENT: Duration = Duration::from_secs(10);
/// A read stands for this long. One of a long list stands for some times as long as it took, up to a limit.
const FRESH: Duration = Duration::from_secs(1);
const REST_FACTOR: u32 = 4;
const LONGEST_REST: Duration = Duration::from_secs(20);

pub enum Reading<T> {
    Loading,
    Ready(Arc<T>),
    Failed(Status),
}

/// What was read, and until when it stands.
type Outcome<T> = (Result<Arc<T>, Status>, Instant);

struct State<T> {
    last: Option<Outcome<T>>,
    under_way: Option<Shared<BoxFuture<'static, Outcome<T>>>>,
}

pub struct Cached<T> {
    state: Mutex<State<T>>,
    longest_rest: Duration,
}

impl<T: Send + Sync + 'static> Cached<T> {
    /// For what costs the cluster little, so that a slow read is a sign of trouble.
    pub fn small() -> Self {
        Self { state: Mutex::new(State { last: None, under_way: None }), longest_rest: FRESH }
    }

    pub fn long_list() -> Self {
        Self { longest_rest: LONGEST_REST, ..Self::small() }
    }

    /// `read` is made only if nothing fresh is known, and no other is under way.
    pub async fn get(
        &self,
        read: impl Future<Output = Result<T, Status>> + Send + 'static,
    ) -> Reading<T> {
        let (last, under_way) = {
            let state = &mut *self.state.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(done) = state.under_way.as_ref().and_then(|it| it.clone().now_or_never()) {
                (state.last, state.under_way) = (Some(done), None);
            }
            if state.last.as_ref().is_none_or(|(_, until)| *until <= Instant::now()) {
                state.under_way.get_or_insert_with(|| start(read, self.longest_rest));
            }
            (state.last.clone(), state.under_way.clone())
        };
        let newer = match under_way {
            Some(under_way) => timeout(PATIENCE, under_way).await.ok(),
            None => None,
        };
        newer
            .or(last.filter(|(_, until)| until.elapsed() < RECENT))
            .map_or(Reading::Loading, |(read, _)| read.map_or_else(Reading::Failed, Reading::Ready))
    }

    /// Call after a change, which the next page must show.
    pub fn forget(&self) {
        *self.state.lock().unwrap_or_else(PoisonError::into_inner) =
            State { last: None, under_way: None };
    }
}

/// It goes on though the page that began it does not wait.
fn start<T: Send + Sync + 'static>(
    read: impl Future<Output = Result<T, Status>> + Send + 'static,
    longest_rest: Duration,
) -> Shared<BoxFuture<'static, Outcome<T>>> {
    let task = tokio::spawn(async move {
        let (began, read) = (Instant::now(), read.await);
        let rest = if read.is_ok() {
            (REST_FACTOR * began.elapsed()).clamp(FRESH, longest_rest)
        } else {
            FRESH
        };
        (read.map(Arc::new), Instant::now() + rest)
    });
    task.unwrap_or_else(|error| (Err(Status::internal(error.to_string())), Instant::now()))
        .boxed()
        .shared()
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn slowly(value: u8) -> Result<u8, Status> {
        tokio::time::sleep(PATIENCE * 3 / 2).await;
        Ok(value)
    }

    #[tokio::test(start_paused = true)]
    async fn a_slow_read_is_made_once_and_stands_for_longer_than_it_took() {
        let cached = Cached::long_list();
        let get = async |value| match cached.get(slowly(value)).await {
            Reading::Ready(value) => Some(*value),
            _ => None,
        };
        assert_eq!([get(1).await, get(2).await, get(3).await], [None, Some(1), Some(1)]);
        tokio::time::sleep(PATIENCE * 7).await;
        assert_eq!([get(4).await, get(5).await], [Some(1), Some(4)]);
        cached.forget();
        assert_eq!(get(6).await, None);
        tokio::time::sleep(LONGEST_REST + RECENT).await;
        assert_eq!(get(7).await, None, "an old read is not shown");
    }

    #[tokio::test(start_paused = true)]
    async fn a_small_read_stands_no_longer_for_having_been_slow() {
        let cached = Cached::small();
        cached.get(slowly(1)).await;
        tokio::time::sleep(PATIENCE + FRESH).await;
        assert!(matches!(cached.get(async { Ok(2) }).await, Reading::Ready(it) if *it == 2));
    }
}
