//! Moves partitions, or single bidders that change wallets, from one shard to another.
//!
//! A move has these steps. Routers carry them out, and any router may repeat any of them.
//!
//! 1. Shard 0 takes the move as the only one of its epoch.
//! 2. The old owner *announces* it, so that routers hold back the auctions which it concerns.
//! 3. The old owner *freezes* what is leaving, and cuts a copy into parts (`leave`).
//! 4. The new owner loads the parts (`arrive`), and *adopts* the new layout.
//! 5. The other shards learn that layout. With that, the old owner forgets what has left.
//!
//! Only the new owner makes a layout known, and only after the old one has frozen. So no two shards
//! ever change one bidder. Whoever finds a move unfinished finishes it.
//!
//! A new owner that cannot take the copy *cancels* the move: it makes known a layout of the same epoch
//! in which nothing has moved. The loss of a shard ends a move too (`recover`). So the old owner forgets
//! only what a layout proves to be adopted, and otherwise takes it up again.

mod arrive;
mod leave;
mod recover;

use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::{Join, Layout, Move, MoveProgress, MoveStep, Rejection, ShardHeader};
use allot_protocol::{Partition, ShardId};

use crate::store::{Contents, zone_day};
use crate::{Account, Ledger};

impl Ledger {
    pub(super) fn take_step(&mut self, step: MoveStep) -> Result<MoveProgress, Rejection> {
        let mut progress = MoveProgress::default();
        match step.kind {
            None | Some(Step::Ask(_)) => progress.join = Some(self.introduction()),
            Some(Step::Plan(next)) => {
                if self.is_next(&next)? && self.moves.planned.is_none() {
                    match next.from == next.to {
                        true => self.learn_layout(next.after),
                        false => self.moves.planned = Some(next),
                    }
                }
            }
            Some(Step::Announce(next)) => {
                if self.is_next(&next)? {
                    self.moves.leaving.get_or_insert(next);
                }
            }
            Some(Step::Freeze(freeze)) => progress.part = self.freeze(freeze),
            Some(Step::Load(part)) => self.load_part(part)?,
            Some(Step::Adopt(epoch)) => {
                let arriving =
                    self.arriving().filter(|it| it.epoch() == epoch && self.has_loaded(epoch));
                self.learn_layout(arriving.and_then(|it| it.after.clone()));
            }
            Some(Step::Learn(layout)) => {
                if let Some(layout) = Some(layout)
                    .filter(|layout| self.is_news(layout))
                    .and_then(|layout| self.forget_slice(layout))
                {
                    self.learn_layout(Some(layout));
                }
            }
            Some(Step::Join(join)) => self.join(join)?,
        }
        Ok(MoveProgress { part: progress.part, join: progress.join, ..self.progress() })
    }

    fn progress(&self) -> MoveProgress {
        let moves = self.moves.planned.iter().chain(&self.moves.leaving).chain(self.arriving());
        let (next_part, loaded) =
            self.moves.arrival.as_ref().map_or((0, false), |it| (it.parts, it.loaded));
        MoveProgress {
            layout: self.layout().cloned(),
            moves: moves.cloned().collect(),
            next_part,
            loaded,
            cancelled: self.moves.cancelled.clone(),
            is_recovering: self.moves.is_recovering,
            fence: self.moves.fence,
            part: None,
            join: None,
        }
    }

    /// What an empty shard needs to serve beside this one.
    fn introduction(&self) -> Join {
        let (header, traffic) = (Some(self.header()), Some((&self.traffic).into()));
        Join { layout: self.layout().cloned(), header, traffic }
    }

    /// Catches up with the layout that a move begins from, and says whether the move is yet to end.
    fn is_next(&mut self, next: &Move) -> Result<bool, Rejection> {
        if !next.is_whole() {
            return Err(Rejection::invalid("the move does not lead to the next layout".into()));
        }
        self.learn_layout(next.before.clone());
        let is_open = self.epoch() < next.epoch();
        if is_open && (self.moves.is_recovering || next.epoch() < self.moves.fence) {
            return Err(Rejection::moved());
        }
        Ok(is_open)
    }

    fn is_news(&self, layout: &Layout) -> bool {
        layout.is_whole() && layout.epoch > self.epoch() && layout.epoch >= self.moves.fence
    }

    /// Forgets at once what is left of a move that is adopted.
    fn finish_forgetting(&mut self) {
        if let Some(adopted) = self.moves.slices.as_mut().and_then(|slices| slices.adopted.take()) {
            self.learn_layout(Some(adopted));
        }
    }

    /// A later layout ends every move that this shard knows of.
    fn learn_layout(&mut self, layout: Option<Layout>) {
        let Some(layout) = layout.filter(|layout| self.is_news(layout)) else { return };
        self.finish_forgetting();
        if !self.is_news(&layout) {
            return;
        }
        let is_removed =
            self.incarnation().is_some_and(|it| layout.has_removed(it, self.moves.joined_epoch));
        if is_removed && self.layout().is_some_and(|own| own.shard < layout.shards) {
            // The partitions under its number are another shard's.
            return;
        }
        let own = ShardId(self.layout().map_or(0, |own| own.shard as usize));
        // Version 2 took any later layout for proof.
        let needs_proof = self.version >= 3;
        let is_adopted = |the_move: &Move| !needs_proof || the_move.is_adopted_in(&layout, own);
        match self.moves.leaving.as_ref().is_none_or(is_adopted) {
            true => self.forget_what_has_left(),
            false => self.keep_what_was_leaving(&layout),
        }
        if !self.arriving().is_none_or(is_adopted) {
            self.drop_arrival();
        }
        (self.moves.planned, self.moves.arrival) = (None, None);
        self.set_layout(layout);
    }

    fn set_layout(&mut self, layout: Layout) {
        if let Some(own) = self.bootstrap.as_mut().and_then(|it| it.layout.as_mut()) {
            *own = Layout { shard: own.shard, ..layout };
        }
    }

    /// What a move takes along. It stays the same from the freeze on.
    fn contents_of(&self, the_move: &Move) -> Contents {
        let is_named = |account: &Account| {
            let named = the_move.bidder(account.id.as_str());
            let named =
                named.filter(|it| it.old_wallet == account.terms.wallet.as_deref().unwrap_or(""));
            named.is_some_and(|it| it.revision.is_none_or(|it| it == account.live_revision()))
        };
        if the_move.partitions.is_empty() {
            let named = the_move.bidders.iter().filter_map(|it| self.accounts.find(&it.id));
            let bidders = named.filter(|it| is_named(&self.accounts[*it])).collect();
            return Contents { bidders, ..Contents::default() };
        }
        let (mut bidders, wallets) = (self.accounts.handles(), &self.accounts.wallets);
        bidders.retain(|it| the_move.has(self.accounts[*it].partition()));
        let marks = self.wallet_marks.keys().filter(|id| the_move.has(Partition::of_bidder(id)));
        Contents {
            bidders,
            wallets: wallets
                .after("")
                .filter(|it| the_move.has(Partition::of_wallet(&wallets[*it].id)))
                .collect(),
            marks: marks.cloned().collect(),
        }
    }

    fn header_version(&self) -> u32 {
        if self.version >= 3 { self.version } else { 0 }
    }

    fn header(&self) -> ShardHeader {
        ShardHeader {
            time: self.now,
            days: self.calendar.days().map(|(zone, day)| zone_day(zone, day)).collect(),
            rewound_seconds: self.rewound,
            keys: self.bootstrap.as_ref().map(|it| it.keys.clone()).unwrap_or_default(),
            earlier_shards: self.earlier_shards(),
            settings: Some(*self.settings),
            learning_since: self.learning.since,
            monotonic_time: self.monotonic,
            version: self.header_version(),
            signing_key: self.signing_key,
            serial_generation: self.serial_generation().into(),
        }
    }
}
