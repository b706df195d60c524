//! Gathers small calls into batches, so that they share messages and syncs.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

/// A batch that is not full waits for the last one to end, but only this long for each call that
/// was in it. So batches grow with the load, and overlap when it is light or the network is slow.
const LINGER_PER_CALL: Duration = Duration::from_micros(500);
const LONGEST_LINGER: Duration = Duration::from_millis(10);

/// Starts a batch of whatever has arrived, up to a weight of about `most`, again and again. `start`
/// gives what ends with the batch. There is no timer, so a lone call is not delayed.
pub async fn run<T, F: Future>(
    mut arrivals: mpsc::Receiver<T>,
    (most, weight): (usize, impl Fn(&T) -> usize),
    mut start: impl FnMut(Vec<T>) -> F,
) {
    while let Some(first) = arrivals.recv().await {
        let (mut total, mut batch) = (weight(&first), vec![first]);
        while total < most
            && let Ok(next) = arrivals.try_recv()
        {
            total += weight(&next);
            batch.push(next);
        }
        let linger = LONGEST_LINGER.min(LINGER_PER_CALL * batch.len() as u32);
        let ended = start(batch);
        if total < most {
            timeout(linger, ended).await.ok();
        }
    }
}
