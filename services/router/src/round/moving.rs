//! What becomes of a query that a move concerns. No I/O, no clock.
//!
//! It concerns a query if a moving bidder is on one of its lists, or if its request id is moving. The
//! other queries go on as usual.

use std::collections::BTreeSet;

use allot_protocol::Partition;
use allot_protocol::pb::MoveUnderWay;

/// What a round's replies have told of moves.
#[derive(Default)]
pub struct Moving {
    /// Rising.
    pub contenders: Vec<usize>,
    partitions: BTreeSet<u32>,
    is_under_way: bool,
    is_frozen: bool,
    /// One of the two shards is down.
    is_held_up: bool,
}

/// How long a query can wait.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Patience {
    Enough,
    /// Too little for a whole move, or it loses nothing if its charge is refused.
    Little,
    None,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Treatment {
    /// The old owner may still take its charge.
    Serve,
    Wait,
    /// The answer is partial.
    LeaveOut,
}

impl Moving {
    pub fn add(&mut self, under_way: &MoveUnderWay, is_held_up: bool) {
        self.partitions.extend(&under_way.partitions);
        self.is_under_way = true;
        self.is_frozen |= under_way.frozen;
        self.is_held_up |= is_held_up;
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        !self.is_under_way
    }

    pub fn has(&self, partition: Partition) -> bool {
        self.partitions.contains(&partition.0.into())
    }

    pub fn treatment(&self, patience: Patience) -> Treatment {
        match (self.is_frozen, if self.is_held_up { Patience::None } else { patience }) {
            (_, Patience::Enough) | (true, Patience::Little) => Treatment::Wait,
            (false, _) => Treatment::Serve,
            (true, Patience::None) => Treatment::LeaveOut,
        }
    }
}
