//! The new owner's side of a move, and how an empty shard gets ready to be one.

use allot_protocol::TIMES_APART_SECONDS;
use allot_protocol::pb::{
    Arrival, Cancellation, InheritedResults, Join, Layout, Move, MovePart, Rejection, ShardHeader,
    TokenKey, Traffic,
};

use crate::Ledger;
use crate::state::dedup::inherited;
use crate::store::shift;

impl Ledger {
    /// A part that is not the next changes nothing.
    pub(super) fn load_part(&mut self, mut part: MovePart) -> Result<(), Rejection> {
        let the_move = part.r#move.take().unwrap_or_default();
        if !self.is_next(&the_move)? {
            return Ok(());
        }
        let header = part.header.take().unwrap_or_default();
        let incarnation = header.keys.first().map_or(0, |key| key.id);
        // The old owner was lost and founded anew, so the rest of the first copy will never come.
        if self.moves.arrival.take_if(|it| it.incarnation != incarnation && !it.loaded).is_some() {
            self.drop_loaded(&the_move);
        }
        let (number, last, senders_version) = (part.number, part.last, header.version);
        if self.moves.arrival.as_ref().map_or(number != 0, |it| it.loaded || it.parts != number) {
            return Ok(());
        }
        if let Err(cause) = self.take_contents(&the_move, header, part) {
            return self.refuse(&the_move, senders_version, cause);
        }
        if last {
            self.change_wallets(&the_move);
        }
        self.moves.arrival =
            Some(Arrival { r#move: Some(the_move), incarnation, parts: number + 1, loaded: last });
        self.catch_up_with_time(last);
        Ok(())
    }

    /// The error says why the move cannot be taken.
    fn take_contents(
        &mut self,
        the_move: &Move,
        header: ShardHeader,
        part: MovePart,
    ) -> Result<(), String> {
        let ahead = header.time - self.now;
        if self.version >= 3 && ahead > TIMES_APART_SECONDS {
            return Err(format!(
                "the old owner's time is {ahead} seconds ahead of the new owner's; set their clocks right, and see `allot clock repair`"
            ));
        }
        let key = TokenKey::signing(&header.keys, header.signing_key).cloned();
        let token_seconds = self.rewound - header.rewound_seconds;
        let seconds = self.monotonic - header.monotonic_time;
        self.history.extend(part.history);
        // An earlier time would revive tokens whose serials have been forgotten.
        self.pass_time(header.time, header.days.clone());
        self.take_settings_and_keys(header);
        for mut record in part.records {
            let added = shift(&mut record, token_seconds).and_then(|()| self.add_record(record));
            added.map_err(|cause| cause.to_string())?;
        }
        for id in part.request_ids {
            self.request_ids.put_at_least((id.high, id.low), &id.value, id.until + seconds);
        }
        if let Some(removal) = the_move.removal() {
            let results = self.moves.inherited.entry(removal);
            let seconds = results.or_insert(InheritedResults { seconds, key }).seconds;
            for block in part.charge_results {
                let key = inherited((block.high, block.low), removal);
                self.charge_results.put_at_least(key, &block.value, block.until + seconds);
            }
        }
        Ok(())
    }

    fn change_wallets(&mut self, the_move: &Move) {
        for named in &the_move.bidders {
            let Some(bidder) = self.accounts.find(&named.id) else { continue };
            // One that was here already has not come with this move.
            if self.version < 3 || !self.has_partition(self.accounts[bidder].partition()) {
                self.change_wallet(bidder, Some(named.wallet.clone()).filter(|it| !it.is_empty()));
                self.accounts.edit(bidder, |it| it.revision += u64::from(!it.deleted));
            }
        }
    }

    /// Cancels a move, unless one of its shards is of version 2: as the old owner, that would forget
    /// what it was to hand over.
    fn refuse(
        &mut self,
        the_move: &Move,
        senders_version: u32,
        cause: String,
    ) -> Result<(), Rejection> {
        if self.version >= 3 {
            self.moves.arrival = None;
            self.drop_loaded(the_move);
        }
        if self.version < 3 || senders_version < 3 {
            return Err(Rejection::not_now(format!(
                "{cause}; `allot upgrade finalize` lets the move be cancelled"
            )));
        }
        self.moves.cancelled = Some(Cancellation { epoch: the_move.epoch(), cause });
        self.learn_layout(the_move.cancelled());
        Ok(())
    }

    /// Forgets the parts that it has loaded.
    pub(crate) fn drop_arrival(&mut self) {
        if let Some(the_move) = self.moves.arrival.take().and_then(|arrival| arrival.r#move) {
            self.drop_loaded(&the_move);
        }
    }

    /// Request ids are left to expire.
    fn drop_loaded(&mut self, the_move: &Move) {
        let mut contents = self.contents_of(the_move);
        if self.version >= 3 {
            contents
                .bidders
                .retain(|bidder| !self.has_partition(self.accounts[*bidder].partition()));
            the_move.removal().and_then(|removal| self.moves.inherited.remove(&removal));
        }
        self.remove(&contents);
    }

    fn take_settings_and_keys(&mut self, header: ShardHeader) {
        let ShardHeader { mut keys, earlier_shards, settings, .. } = header;
        self.configure(settings.unwrap_or_default());
        let earlier_shards = earlier_shards.max(self.earlier_shards());
        keys.retain(|key| self.bootstrap.as_ref().is_some_and(|it| !it.keys.contains(key)));
        self.add_keys(keys);
        self.moves.moved_keys = (self.signers.len() as u64).saturating_sub(1 + earlier_shards);
    }

    /// Gives up the layout that it was founded with, for that of the cluster.
    pub(super) fn join(&mut self, Join { layout, header, traffic }: Join) -> Result<(), Rejection> {
        let own = self.layout().map_or(0, |it| it.shard);
        let is_new = |it: &Layout| it.is_whole() && it.shards == own && it.epoch >= self.epoch();
        let Some((layout, header)) = layout.filter(is_new).zip(header) else { return Ok(()) };
        self.learn_layout(Some(layout.clone()));
        if self.has_accounts() {
            return Err(Rejection::not_now(format!(
                "shard {own} has bidders; start it on empty folders"
            )));
        }
        self.moves.joined_epoch = layout.epoch;
        // If it was removed before, shard 0 has had that.
        self.history = Default::default();
        self.set_layout(layout);
        if self.version < 3 {
            self.pass_time(header.time, header.days.clone());
        }
        self.rewound = header.rewound_seconds;
        self.take_introduction(header, traffic.unwrap_or_default());
        Ok(())
    }

    /// Takes what all of a cluster's shards have alike. It keeps its own time, as the other's may be wrong.
    pub(super) fn take_introduction(&mut self, header: ShardHeader, traffic: Traffic) {
        if self.version >= 3 && self.accounts.count() == 0 {
            self.signing_key =
                TokenKey::signing(&header.keys, header.signing_key).map(|key| key.id);
        }
        self.restored_generation = header.serial_generation as u16;
        let learning_since = header.learning_since + self.rewound - header.rewound_seconds;
        self.take_settings_and_keys(header);
        (self.learning.since, self.traffic) = (learning_since, traffic.into());
    }
}
