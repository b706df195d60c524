//! About how many bytes a move would carry, worked out without encoding anything.

use allot_protocol::{PARTITIONS, Partition};
use prost::Message;

use super::{AccountHandle, Ledger};

/// A record's key and framing, without its name.
const RECORD_BYTES: usize = 24;
const ACCOUNT_BYTES: usize = 128;
/// A day's totals, a row of a breakdown, a bid's counts or a share of the plan.
const ITEM_BYTES: usize = 32;
/// A refund, a line of a statement, or a page of serials.
const LINE_BYTES: usize = 128;
const CAPPED_PLACEMENT_BYTES: usize = 10;
/// A long list of bids is judged by its first few.
const SAMPLED_BIDS: usize = 64;
/// Request ids need no indexing, so this many of their bytes are as much work as one of a bidder.
const ID_BYTES: usize = 8;

impl Ledger {
    pub(crate) fn bytes_of(&self, bidder: AccountHandle) -> usize {
        let (account, bids) = (&self.accounts[bidder], self.bids.of(bidder));
        let sampled: usize = bids.iter().take(SAMPLED_BIDS).map(Message::encoded_len).sum();
        let (pages, rows) = account.breakdowns.pages_and_rows();
        let learned = self.learning.of(bidder).map_or(0, |learning| learning.bids.len());
        let items = account.past.len() + rows + learned + self.plan.shares(bidder).len();
        let refunds = account.refunds.as_ref().map_or(0, |refunds| refunds.all().len());
        let lines = refunds + self.serials.pages(bidder);
        let records = 2 + account.past.len() + pages + lines;
        ACCOUNT_BYTES
            + records * (RECORD_BYTES + account.id.as_str().len())
            + bids.len() * (RECORD_BYTES + sampled / bids.len().clamp(1, SAMPLED_BIDS))
            + items * ITEM_BYTES
            + lines * LINE_BYTES
            + self.frequency.placements_of(bidder) * CAPPED_PLACEMENT_BYTES
    }

    /// For each of some partitions, which must be rising.
    pub(crate) fn partition_bytes(&self, partitions: &[u32]) -> Vec<u64> {
        let shards = self.layout().map_or(1, |layout| layout.shards as usize);
        let ids = self.request_ids.bytes() * shards / PARTITIONS / ID_BYTES;
        let mut bytes = vec![ids as u64; partitions.len()];
        let place = |partition: Partition| partitions.binary_search(&partition.0.into()).ok();
        for bidder in self.accounts.handles() {
            if let Some(at) = place(self.accounts[bidder].partition()) {
                bytes[at] += self.bytes_of(bidder) as u64;
            }
        }
        let wallets = &self.accounts.wallets;
        for wallet in wallets.after("").map(|handle| &wallets[handle]) {
            if let Some(at) = place(Partition::of_wallet(&wallet.id)) {
                bytes[at] += ((1 + wallet.statement.lines().len()) * LINE_BYTES) as u64;
            }
        }
        bytes
    }
}
