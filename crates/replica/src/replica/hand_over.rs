//! How the members are doing, and a leader that gives way to a fitter one.

use super::Replica;
use crate::disk::Disk;
use crate::health::HandOverReason;

/// A replica that has handed over for a slow disk keeps the lead this long if it gets it back. A disk
/// that is slow only under a leader's load would otherwise pass the lead round without end.
const SLOW_HAND_OVER_SECONDS: u64 = 60;

/// How a member is doing, as its leader sees it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Progress {
    Current,
    /// It lacks entries that were committed a second or more ago.
    Lagging,
    Unheard,
}

/// What a replica keeps for this.
#[derive(Debug, Default)]
pub struct LeaderChecks {
    /// The applied index at the last two looks, the older first. Both are 0 for a new leader.
    applied: [u64; 2],
    ticks_leading: u64,
    /// The clock and the term when it last began to hand over for a slow disk.
    handed_over: Option<(i64, u64)>,
}

impl<D: Disk> Replica<D> {
    /// Only a leader knows.
    pub fn progress(&self, member: u64) -> Option<Progress> {
        let [expected, _] = self.leader_checks.applied;
        let is_settled = self.leader_checks.ticks_leading >= self.config.quorum_ticks as u64;
        self.is_leading().then(|| match () {
            () if is_settled && !self.has_heard(member) => Progress::Unheard,
            () if self.matched(member) < expected => Progress::Lagging,
            () => Progress::Current,
        })
    }

    /// The checkpoint at which a member's state differed from this replica's, unless a later one
    /// was the same.
    pub fn differs_at(&self, member: u64) -> Option<u64> {
        self.monitor.differs_at(member)
    }

    pub fn slow_sync(&self) -> Option<std::time::Duration> {
        self.monitor.slow_sync()
    }

    pub fn damage(&self) -> Option<&str> {
        self.disk.damage()
    }

    pub(super) fn has_heard(&self, member: u64) -> bool {
        member == self.id() || self.monitor.has_heard(member, self.recent_tick())
    }

    /// A peer that has said nothing since this tick has gone.
    pub(super) fn recent_tick(&self) -> u64 {
        self.ticks.saturating_sub(2 * self.config.quorum_ticks as u64)
    }

    /// Call on each tick.
    pub(super) fn check_leadership(&mut self) {
        if self.leader() != Some(self.id()) {
            (self.leader_checks.applied, self.leader_checks.ticks_leading) = Default::default();
            return;
        }
        self.leader_checks.ticks_leading += 1;
        if self.leader_checks.ticks_leading.is_multiple_of(2 * self.config.quorum_ticks as u64) {
            self.leader_checks.applied = [self.leader_checks.applied[1], self.applied.index];
        }
        if self.is_leading() {
            self.hand_over_if_unfit();
        }
    }

    fn hand_over_if_unfit(&mut self) {
        let voters = self.members.iter().filter(|it| it.voter && it.id != self.id());
        let others: Vec<_> = voters.map(|it| it.id).collect();
        let Some(unfit) = self.monitor.hand_over_reason(self.damage().is_some(), &others) else {
            return;
        };
        let is_recent = |(clock, term): (i64, u64)| {
            term != self.term() && self.clock.abs_diff(clock) < SLOW_HAND_OVER_SECONDS
        };
        let is_slow = matches!(unfit, HandOverReason::Slow(_));
        if is_slow && self.leader_checks.handed_over.is_some_and(is_recent) {
            return;
        }
        // The shard does not serve while a successor catches up.
        let is_ready = |id: &u64| {
            self.has_heard(*id) && self.matched(*id) >= self.leader_checks.applied[1].max(1)
        };
        if let Some(successor) = self.monitor.successor(unfit, others.into_iter().filter(is_ready))
        {
            tracing::warn!("the leader hands over, since {unfit}");
            if is_slow {
                self.leader_checks.handed_over = Some((self.clock, self.term()));
            }
            self.node.transfer_leader(successor);
        }
    }
}
