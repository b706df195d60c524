//! The new owner's side of a move, and how an empty shard gets ready to be one.

use allot_protocol::pb::{
    Arrival, InheritedResults, Join, Layout, MovePart, Rejection, ShardHeader,
};

use crate::Ledger;
use crate::state::dedup::inherited;
use crate::store::shift;

impl Ledger {
    /// A part that is not the next changes nothing.
    pub(super) fn load_part(&mut self, part: MovePart) -> Result<(), Rejection> {
        let MovePart {
            r#move,
            header,
            number,
            last,
            records,
            request_ids,
            charge_results,
            history,
        } = part;
        let (the_move, header) = (r#move.unwrap_or_default(), header.unwrap_or_default());
        if !self.is_next(&the_move)? {
            return Ok(());
        }
        let key = header.keys.first().cloned();
        let incarnation = key.as_ref().map_or(0, |key| key.id);
        // The old owner was lost and founded anew, so the rest of the first copy will never come.
        if self.moves.arrival.take_if(|it| it.incarnation != incarnation && !it.loaded).is_some() {
            self.remove(&self.contents_of(&the_move));
        }
        if self.moves.arrival.as_ref().map_or(number != 0, |it| it.loaded || it.parts != number) {
            return Ok(());
        }

        let token_seconds = self.rewound - header.rewound_seconds;
        let seconds = self.monotonic - header.monotonic_time;
        self.history.extend(history);
        self.take_header(header);
        for mut record in records {
            let added = shift(&mut record, token_seconds).and_then(|()| self.add_record(record));
            added.map_err(|cause| Rejection::invalid(format!("a part of the move: {cause}")))?;
        }
        for id in request_ids {
            self.request_ids.put_at_least((id.high, id.low), &id.value, id.until + seconds);
        }
        if let Some(removal) = the_move.removal() {
            let seconds = self
                .moves
                .inherited
                .entry(removal)
                .or_insert(InheritedResults { seconds, key })
                .seconds;
            for block in charge_results {
                let key = inherited((block.high, block.low), removal);
                self.charge_results.put_at_least(key, &block.value, block.until + seconds);
            }
        }
        for named in the_move.bidders.iter().filter(|_| last) {
            if let Some(bidder) = self.accounts.find(&named.id) {
                self.change_wallet(bidder, Some(named.wallet.clone()).filter(|it| !it.is_empty()));
                self.accounts.edit(bidder, |it| it.revision += u64::from(!it.deleted));
            }
        }
        self.catch_up_with_time(last);
        self.moves.arrival =
            Some(Arrival { r#move: Some(the_move), incarnation, parts: number + 1, loaded: last });
        Ok(())
    }

    fn take_header(&mut self, header: ShardHeader) {
        let ShardHeader { time, days, mut keys, earlier_shards, settings, .. } = header;
        // An earlier time would revive tokens whose serials have been forgotten.
        self.pass_time(time, days);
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
        let (rewound, learning_since) = (header.rewound_seconds, header.learning_since);
        self.take_header(header);
        (self.rewound, self.learning.since) = (rewound, learning_since);
        self.traffic = traffic.unwrap_or_default().into();
        Ok(())
    }
}
