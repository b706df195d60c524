//! The group's members, and how they change: one at a time, and joining without a vote.

use raft::eraftpb::{ConfChange, ConfChangeType, SnapshotMetadata};

use crate::pb::{CheckpointMeta, Member};

/// What an operator can ask of a leader.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum MemberChange {
    /// The member gets its vote when it has caught up.
    Add {
        id: u64,
        address: String,
    },
    Remove(u64),
    /// Hands leadership to a voter, or to the most up-to-date one.
    Lead(Option<u64>),
}

impl CheckpointMeta {
    /// Where a new group starts. It is past index 0, so that a member that joins later always gets
    /// a snapshot, and the founders with it.
    pub fn founding(addresses: &[String]) -> Self {
        let member =
            |(id, address): (u64, &String)| Member { id, address: address.clone(), voter: true };
        let members: Vec<_> = (1..).zip(addresses).map(member).collect();
        let start = u64::from(!members.is_empty());
        Self { index: start, term: start, members, checksum: 0 }
    }
}

pub(crate) fn metadata(meta: &CheckpointMeta) -> SnapshotMetadata {
    let ids = |voter| meta.members.iter().filter(move |it| it.voter == voter).map(|it| it.id);
    let mut metadata =
        SnapshotMetadata { index: meta.index, term: meta.term, ..Default::default() };
    metadata.set_conf_state((ids(true), ids(false)).into());
    metadata
}

pub(crate) fn conf_change(change_type: ConfChangeType, id: u64, address: &str) -> ConfChange {
    let context = address.as_bytes().to_vec().into();
    ConfChange { change_type, node_id: id, context, ..ConfChange::default() }
}

pub(crate) fn apply(members: &mut Vec<Member>, change: &ConfChange) {
    members.retain(|member| member.id != change.node_id);
    if change.change_type != ConfChangeType::RemoveNode {
        members.push(Member {
            id: change.node_id,
            address: String::from_utf8_lossy(&change.context).into(),
            voter: change.change_type == ConfChangeType::AddNode,
        });
    }
}
