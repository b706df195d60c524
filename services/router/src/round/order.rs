//! Keeps one caller's rounds in order, though they overlap.

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};

/// What a round holds while the caller's next round must wait. Clones hold it together.
#[derive(Clone, Default)]
pub struct OrderGuard {
    /// Dropped once its auctions have run, so that the next round's see what they spent.
    pub auctions: Option<Arc<DropGuard>>,
    /// Dropped once its charges are sent, since a shard checks each against what the earlier left.
    pub charges: Option<Arc<DropGuard>>,
}

/// What the next round waits for.
#[derive(Clone, Default)]
pub struct PreviousRound {
    auctions: Option<CancellationToken>,
    charges: Option<CancellationToken>,
}

impl OrderGuard {
    pub fn new() -> (Self, PreviousRound) {
        let [auctions, charges] = [(); 2].map(|()| Some(CancellationToken::new()));
        let held = |it: &Option<CancellationToken>| it.clone().map(|it| Arc::new(it.drop_guard()));
        (
            Self { auctions: held(&auctions), charges: held(&charges) },
            PreviousRound { auctions, charges },
        )
    }
}

impl PreviousRound {
    pub fn is_over(&self) -> bool {
        self.charges.as_ref().is_none_or(CancellationToken::is_cancelled)
    }

    pub async fn auctions(&self) {
        if let Some(done) = &self.auctions {
            done.cancelled().await;
        }
    }

    pub async fn charges(&self) {
        if let Some(done) = &self.charges {
            done.cancelled().await;
        }
    }
}
