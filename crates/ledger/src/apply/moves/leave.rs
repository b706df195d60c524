//! The old owner's side of a move.
//!
//! One wallet may have more bidders than an entry can deal with. So those of a partition are copied a
//! slice at a time, as their parts are asked for, and forgotten a slice at a time.

use allot_protocol::pb::{ExpiringEntry, Freeze, Layout, Move, MovePart, RequestKey, Slices};
use allot_protocol::{DEFAULT_ZONE, MOVE_BYTES, ShardId};
use prost::Message;

use crate::state::expiring_map::MapKey;
use crate::store::{Contents, Key};
use crate::{Account, AccountHandle, Ledger};

impl Ledger {
    /// `None` unless the move is this shard's, and has such a part or it is the next to be cut.
    pub(super) fn freeze(
        &mut self,
        Freeze { epoch, part, part_bytes }: Freeze,
    ) -> Option<MovePart> {
        let leaving = self.moves.leaving.clone().filter(|it| it.epoch() == epoch)?;
        if self.frozen().is_none() {
            // A new bidder gets an empty account, which makes the new owner the one to create it.
            for named in &leaving.bidders {
                if self.accounts.find(&named.id).is_none() && self.owns(&named.id) {
                    let bidder = self.open_account(&named.id, DEFAULT_ZONE);
                    self.accounts.edit(bidder, |_| {});
                }
            }
            let is_given = part_bytes > 0 && self.version >= 3;
            let bytes = if is_given { part_bytes } else { MOVE_BYTES as u32 };
            if self.version >= 3 && !leaving.partitions.is_empty() {
                let copied_through = Some(String::new());
                self.moves.slices = Some(Slices { bytes, copied_through, ..Slices::default() });
            } else {
                self.copy(&leaving, self.contents_of(&leaving), bytes, true);
            }
        }
        if part >= self.moves.leaving_parts {
            self.copy_slice(&leaving);
        }
        let mut part = MovePart::decode(&self.move_parts.get(part as usize)?[..]).ok()?;
        // The ledger may have been upgraded since the freeze.
        part.header.get_or_insert_default().version = self.header_version();
        Some(part)
    }

    /// The next of the bidders that are leaving, and the id of the last of them unless no more follow.
    fn slice_after(
        &self,
        leaving: &Move,
        id: &str,
        bytes: u32,
    ) -> (Vec<AccountHandle>, Option<String>) {
        let mut rest = self
            .accounts
            .after(id)
            .filter(|bidder| leaving.has(self.accounts[*bidder].partition()))
            .peekable();
        let (mut slice, mut sum) = (Vec::new(), 0);
        while let Some(bidder) = rest.next_if(|_| sum < bytes as usize) {
            sum += self.bytes_of(bidder);
            slice.push(bidder);
        }
        let last =
            rest.peek().and(slice.last()).map(|bidder| self.accounts[*bidder].id.to_string());
        (slice, last)
    }

    fn copy_slice(&mut self, leaving: &Move) {
        let Some(slices @ Slices { bytes, copied_through: Some(id), .. }) = &self.moves.slices
        else {
            return;
        };
        let (bytes, (bidders, copied_through)) = (*bytes, self.slice_after(leaving, id, *bytes));
        let is_last = copied_through.is_none();
        self.moves.slices = Some(Slices { copied_through, ..slices.clone() });
        let others = if is_last { self.contents_of(leaving) } else { Contents::default() };
        self.copy(leaving, Contents { bidders, ..others }, bytes, is_last);
    }

    /// Adds parts to the copy. Each has the time at which it was cut, so days may end between two calls.
    fn copy(&mut self, leaving: &Move, contents: Contents, part_bytes: u32, is_last: bool) {
        let blank = MovePart {
            r#move: Some(leaving.clone()),
            header: Some(self.header()),
            ..MovePart::default()
        };
        let mut parts =
            Parts { all: vec![blank.clone()], blank, bytes: 0, part_bytes: part_bytes as usize };
        for record in self.records_of(&contents) {
            parts.with_room_for(&record).records.push(record);
        }
        if is_last {
            self.copy_request_ids(leaving, &mut parts);
        }
        let count = self.move_parts.len() + parts.all.len();
        for (number, part) in (self.move_parts.len()..).zip(parts.all) {
            let part =
                MovePart { number: number as u32, last: is_last && number + 1 == count, ..part }
                    .encode_to_vec();
            self.unsaved.push((Key::of_move_part(number).bytes(), Some(part.clone())));
            self.move_parts.push(part);
        }
        self.moves.leaving_parts = count as u32;
    }

    fn copy_request_ids(&self, leaving: &Move, parts: &mut Parts) {
        let entry = |((high, low), value, until): (MapKey, &[u8], i64)| ExpiringEntry {
            high,
            low,
            value: value.into(),
            until,
        };
        let is_leaving = |(high, low): MapKey| leaving.has(RequestKey { high, low }.partition());
        for id in self.request_ids.entries().filter(|it| is_leaving(it.0)).map(entry) {
            parts.with_room_for(&id).request_ids.push(id);
        }
        // Until it is removed, a shard answers for its own charges, wherever their bidders are.
        if leaving.removal().is_some() {
            for block in self.charge_results.entries().map(entry) {
                parts.with_room_for(&block).charge_results.push(block);
            }
            // In the last part, it is loaded only once.
            parts.with_room_for(&()).history = self.history.quarters().into();
        }
    }

    /// Takes a layout that it would learn. If that ends a move of more than a slice of bidders, this forgets one
    /// slice, and gives the layout back only with the last. The rest stay frozen meanwhile, and the leader asks again.
    pub(super) fn forget_slice(&mut self, layout: Layout) -> Option<Layout> {
        let own = ShardId(self.layout()?.shard as usize);
        let (Some(slices), Some(leaving)) = (self.moves.slices.clone(), self.frozen()) else {
            return Some(layout);
        };
        let layout =
            slices.adopted.clone().filter(|known| known.epoch > layout.epoch).unwrap_or(layout);
        match self.slice_after(leaving, &slices.forgotten_through, slices.bytes) {
            (bidders, Some(forgotten_through)) if leaving.is_adopted_in(&layout, own) => {
                self.remove(&Contents { bidders, ..Contents::default() });
                self.moves.slices =
                    Some(Slices { adopted: Some(layout), forgotten_through, ..slices });
                None
            }
            _ => Some(layout),
        }
    }

    /// Its request ids are left to expire.
    pub(super) fn forget_what_has_left(&mut self) {
        if let Some(leaving) = self.moves.leaving.take() {
            let contents = self.contents_of(&leaving);
            for bidder in contents.bidders.iter().filter(|_| leaving.partitions.is_empty()) {
                let id = self.accounts[*bidder].id.clone();
                self.set_mark(id.as_str(), true);
            }
            self.remove(&contents);
        }
        self.drop_copy();
    }

    /// Takes up again what a move was to hand over, given the layout that has ended the move.
    pub(super) fn keep_what_was_leaving(&mut self, layout: &Layout) {
        let frozen = self.frozen().map(|leaving| self.contents_of(leaving)).unwrap_or_default();
        let follows_loss = self.layout().is_some_and(|own| own.generation() < layout.generation());
        for bidder in frozen.bidders {
            // It has missed any change of the default click rate.
            self.relearn(bidder, &self.bids.of(bidder).clone());
            if follows_loss {
                self.accounts.edit(bidder, Account::skip_lost_serials);
            }
        }
        self.learning.epoch += u64::from(self.settings.learns());
        self.moves.leaving = None;
        self.drop_copy();
    }

    fn drop_copy(&mut self) {
        let parts = 0..std::mem::take(&mut self.move_parts).len();
        self.unsaved.extend(parts.map(|at| (Key::of_move_part(at).bytes(), None)));
        (self.moves.leaving_parts, self.moves.slices) = (0, None);
    }
}

struct Parts {
    all: Vec<MovePart>,
    blank: MovePart,
    /// Of the last.
    bytes: usize,
    part_bytes: usize,
}

impl Parts {
    fn with_room_for(&mut self, item: &impl Message) -> &mut MovePart {
        if self.bytes >= self.part_bytes {
            self.all.push(self.blank.clone());
            self.bytes = 0;
        }
        self.bytes += item.encoded_len();
        let last = self.all.len() - 1;
        &mut self.all[last]
    }
}
