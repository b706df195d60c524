//! One member of a Raft group: its log, checkpoints, snapshots and transport. It knows nothing
//! about ads: entries are bytes, and the state they build is a set of keyed records.
//!
//! [`Replica`] is the logic. It is driven only by `step`, `tick`, `propose`, `dispatch` and
//! `persist`, reads no clock, and reaches storage through [`Disk`], so a simulator can run it.
//! [`Folder`] is the real disk and [`Transport`] the real network.
//!
//! Three things keep acknowledged entries safe:
//!
//! - The log is synced before a replica answers for it, and is cut only behind a synced checkpoint.
//! - A checkpoint carries its index and a checksum. One that does not match is refused.
//! - A replica that lost its folder has forgotten its votes, so its peers never take it for its old
//!   self. It must join again as a new member: see [`Identity`].
//!
//! A leader whose disk is slow, or whose checkpoint is damaged or differs from most others, hands
//! over to a replica that is better off.
//!
//! Left out: joint consensus (members change one at a time), lease reads, and follower reads.

mod clocks;
mod disk;
mod folder;
mod health;
mod identity;
mod log;
mod members;
mod position;
mod replica;
mod schedule;
mod transport;

pub use disk::{Change, Disk, Fault, Snapshot, StoredLog, checksum_of};
pub use folder::{Exporter, Folder, FolderDisk};
pub use identity::{Identity, PeerMismatch};
pub use members::MemberChange;
pub use position::Position;
pub use raft::eraftpb::{Entry, HardState};
pub use replica::{Config, Declined, Delivery, Event, Host, Outbound, Progress, Replica, TICK};
pub use schedule::Checkpointer;
pub use transport::{Arrival, ByteBudget, Outbox, Peers, Reservation, Transport};

/// The messages of `proto/allot/raft/v1`.
pub mod pb {
    tonic::include_proto!("allot.raft.v1");
}
