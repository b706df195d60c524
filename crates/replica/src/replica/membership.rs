//! How a leader changes the group's members.

use raft::StateRole;
use raft::eraftpb::{ConfChange, ConfChangeType};

use super::{Declined, Replica};
use crate::disk::Disk;
use crate::members::{MemberChange, conf_change};

/// A learner this near the commit index gets its vote.
const CAUGHT_UP_ENTRIES: u64 = 64;

impl<D: Disk> Replica<D> {
    /// Begins a change, unless it is made already. [`Replica::members`] shows when it is done.
    pub fn change_members(&mut self, change: MemberChange) -> Result<(), Declined> {
        let is_member = |id| self.members.iter().any(|member| member.id == id);
        match change {
            _ if !self.is_leading() => Err(Declined::NotLeader),
            MemberChange::Add { id, .. } if is_member(id) => Ok(()),
            MemberChange::Add { id, address } => {
                self.reconfigure(conf_change(ConfChangeType::AddLearnerNode, id, &address))
            }
            MemberChange::Remove(id) if !is_member(id) => Ok(()),
            // Its successor does it, which spares the shard an election.
            MemberChange::Remove(id) if id == self.id() => {
                self.change_members(MemberChange::Lead(None)).and(Err(Declined::NotLeader))
            }
            MemberChange::Remove(id) => {
                self.reconfigure(conf_change(ConfChangeType::RemoveNode, id, ""))
            }
            MemberChange::Lead(to) => {
                let others = self.members.iter().filter(|it| it.voter && it.id != self.id());
                let merit = |id| (self.has_heard(id), self.monitor.is_sound(id), self.matched(id));
                let best = others.map(|it| it.id).max_by_key(|id| merit(*id));
                self.node.transfer_leader(to.or(best).ok_or(Declined::Busy)?);
                Ok(())
            }
        }
    }

    /// Whether it has a vote and nearly all that its leader has, so that another member could be spared.
    pub fn is_caught_up(&self) -> bool {
        let has_all_of = |leader| {
            leader == self.id()
                || self
                    .monitor
                    .applied_by(leader)
                    .is_some_and(|it| it <= self.applied.index + CAUGHT_UP_ENTRIES)
        };
        self.members.iter().any(|it| it.voter && it.id == self.id())
            && self.leader().is_some_and(has_all_of)
    }

    fn reconfigure(&mut self, change: ConfChange) -> Result<(), Declined> {
        // raft-rs would turn a second pending change into a silent no-op.
        if self.node.raft.has_pending_conf() {
            return Err(Declined::Busy);
        }
        self.node.propose_conf_change(Vec::new(), change).map_err(|_| Declined::Busy)
    }

    pub(super) fn matched(&self, id: u64) -> u64 {
        self.node.raft.prs().get(id).map_or(0, |progress| progress.matched)
    }

    pub(super) fn promote_learner(&mut self) {
        let needed = self.applied.index.saturating_sub(CAUGHT_UP_ENTRIES).max(1);
        let ready = self.members.iter().find(|it| !it.voter && self.matched(it.id) >= needed);
        if let Some(learner) = ready.filter(|_| self.is_leading()) {
            // If it is declined, the next tick asks again.
            self.reconfigure(conf_change(ConfChangeType::AddNode, learner.id, &learner.address))
                .ok();
        }
    }

    /// A replica can be elected after its removal was proposed. raft-rs would have it lead on, and
    /// drop every proposal.
    pub(super) fn resign_if_removed(&mut self) {
        let raft = &mut self.node.raft;
        if raft.state == StateRole::Leader && !raft.promotable() {
            raft.become_follower(raft.term, raft::INVALID_ID);
            // These were a leader's, and raft-rs stops if it finds them with a follower.
            raft.msgs.clear();
        }
    }
}
