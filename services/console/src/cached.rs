//! A read that pages share, so that looking never becomes the cluster's main load.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use futures::future::{BoxFuture, Shared};
use futures::{FutureExt, TryFutureExt};
use tokio::time::{Instant, timeout};
use tonic::Status;

/// A page waits this long for a read. Then it shows the last one, or that it is loading.
const PATIENCE: Duration = Duration::from_secs(2);
/// A read stands for at least this long, and for so many times as long as it took.
const FRESH: Duration = Duration::from_secs(1);
const REST_FACTOR: u32 = 4;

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

pub struct Cached<T>(Mutex<State<T>>);

impl<T> Default for Cached<T> {
    fn default() -> Self {
        Self(Mutex::new(State { last: None, under_way: None }))
    }
}

impl<T: Send + Sync + 'static> Cached<T> {
    /// `read` is made only if nothing fresh is known, and no other is under way.
    pub async fn get(
        &self,
        read: impl Future<Output = Result<T, Status>> + Send + 'static,
    ) -> Reading<T> {
        let (last, under_way) = {
            let state = &mut *self.0.lock().unwrap_or_else(PoisonError::into_inner);
            if let Some(done) = state.under_way.as_ref().and_then(|it| it.clone().now_or_never()) {
                (state.last, state.under_way) = (Some(done), None);
            }
            if state.last.as_ref().is_none_or(|(_, until)| *until <= Instant::now()) {
                state.under_way.get_or_insert_with(|| start(read));
            }
            (state.last.clone(), state.under_way.clone())
        };
        let newer = match under_way {
            Some(under_way) => timeout(PATIENCE, under_way).await.ok(),
            None => None,
        };
        newer
            .or(last)
            .map_or(Reading::Loading, |(read, _)| read.map_or_else(Reading::Failed, Reading::Ready))
    }

    /// Call after a change, which the next page must show.
    pub fn forget(&self) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) =
            State { last: None, under_way: None };
    }
}

/// It goes on though the page that began it does not wait.
fn start<T: Send + Sync + 'static>(
    read: impl Future<Output = Result<T, Status>> + Send + 'static,
) -> Shared<BoxFuture<'static, Outcome<T>>> {
    let task = tokio::spawn(async {
        let (began, read) = (Instant::now(), read.await);
        let rest = if read.is_ok() { FRESH.max(REST_FACTOR * began.elapsed()) } else { FRESH };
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
        let cached = Cached::default();
        let get = async |value| match cached.get(slowly(value)).await {
            Reading::Ready(value) => Some(*value),
            _ => None,
        };
        assert_eq!([get(1).await, get(2).await, get(3).await], [None, Some(1), Some(1)]);
        tokio::time::sleep(PATIENCE * 7).await;
        assert_eq!([get(4).await, get(5).await], [Some(1), Some(4)]);
        cached.forget();
        assert_eq!(get(6).await, None);
    }
}
