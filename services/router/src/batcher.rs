//! Gathers small calls into batches, so that they share messages and syncs.

use std::time::Duration;

use tokio::sync::mpsc;
use tokio::time::timeout;

/// The longest that a batch which is not full waits for the last one to end. Across a slow network
/// batches overlap, and on a fast one they grow with the load.
const LINGER: Duration = Duration::from_millis(3);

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
        let ended = start(batch);
        if total < most {
            timeout(LINGER, ended).await.ok();
        }
    }
}
