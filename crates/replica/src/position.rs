//! A place in the Raft log.

/// Names a proposal: it took effect if, and only if, this term is committed at this index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Position {
    pub index: u64,
    pub term: u64,
}
