//! Keeps one caller's rounds in order, though they overlap.

use std::sync::Arc;

use tokio_util::sync::{CancellationToken, DropGuard};

/// What a round holds while the caller's next round must wait. Clones hold it together.
#[derive(Clone, Default)]
pub struct Turn {
    /// Dropped once its auctions have run, so that the next round's see what they spent.
    pub auctions: Option<Arc<DropGuard>>,
    /// Dropped once its charges are sent, since a shard checks each against what the earlier left.
    pub charges: Option<Arc<DropGuard>>,
}

/// What the next round waits for.
#[derive(Clone, Default)]
pub struct After {
    auctions: Option<CancellationToken>,
    charges: Option<CancellationToken>,
}

impl Turn {
    pub fn new() -> (Self, After) {
        let [auctions, charges] = [(); 2].map(|()| Some(CancellationToken::new()));
        let held = |it: &Option<CancellationToken>| it.clone().map(|it| Arc::new(it.drop_guard()));
        (Self { auctions: held(&auctions), charges: held(&charges) }, After { auctions, charges })
    }
}

impl After {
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
