//! When a leader may freeze what it has announced to be leaving. No I/O, no clock.
//!
//! A charge that comes after the freeze is refused, and its auction is then run again, out of turn.
//! So the leader waits until each router has sent the charges of the auctions that it ran before it
//! heard of the move. Only the order of decisions depends on this, so it does not wait long.

use std::collections::BTreeMap;

/// How long a freeze waits at most, and how long a router counts after its last request.
const PATIENCE_TICKS: u64 = 6;

#[derive(Default)]
pub struct FreezeGate {
    ticks: u64,
    /// By router: the last move that it heeds, and when it said so.
    routers: BTreeMap<u64, (u64, u64)>,
    /// A move, and when its freeze was first asked for.
    asked: (u64, u64),
}

impl FreezeGate {
    pub fn tick(&mut self) {
        self.ticks += 1;
        self.routers.retain(|_, (_, heard)| self.ticks < *heard + PATIENCE_TICKS);
    }

    pub fn hear(&mut self, router: u64, heeded_move: u64) {
        // A request that is sent again may be older than the last.
        let known = self.routers.entry(router).or_default();
        *known = (known.0.max(heeded_move), self.ticks);
    }

    pub fn is_open(&mut self, epoch: u64) -> bool {
        if self.asked.0 != epoch {
            self.asked = (epoch, self.ticks);
        }
        self.ticks >= self.asked.1 + PATIENCE_TICKS || self.routers.values().all(|it| it.0 >= epoch)
    }
}
