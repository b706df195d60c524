//! Which bidders and partitions each shard has, seen from inside. The auditor sees none of this. It is only
//! told what a mishap may have touched.

use std::collections::{BTreeMap, BTreeSet};

use allot_ledger::Ledger;
use allot_protocol::pb::Layout;
use allot_protocol::{Partition, ShardId};

use super::world::Founding;
use crate::audit::{Loss, Market};

#[derive(Default)]
pub struct Holdings {
    /// As of the last entry that any replica has applied.
    shards: BTreeMap<Founding, Held>,
    /// The shards whose time may be ahead now.
    ahead: BTreeSet<ShardId>,
    /// Every bidder that such a shard has had.
    pub early: BTreeSet<String>,
}

#[derive(Default)]
struct Held {
    applied: u64,
    layout: Option<Layout>,
    bidders: BTreeSet<String>,
}

/// It changes whenever a ledger's bidders or partitions do.
pub fn signature(ledger: &Ledger) -> (Option<u64>, usize, usize) {
    let accounts = ledger.accounts();
    (ledger.layout().map(|layout| layout.epoch), accounts.count(), accounts.handle_count())
}

impl Holdings {
    pub fn observe(&mut self, founding: Founding, applied: u64, ledger: &Ledger) {
        let held = self.shards.entry(founding).or_default();
        if applied > held.applied {
            let accounts = ledger.accounts();
            let bidders =
                accounts.handles().into_iter().map(|bidder| accounts[bidder].id.to_string());
            *held = Held { applied, layout: ledger.layout().cloned(), bidders: bidders.collect() };
        }
        if self.ahead.contains(&founding.0) {
            self.early.extend(held.bidders.iter().cloned());
        }
    }

    pub fn set_ahead(&mut self, shard: ShardId, is_ahead: bool) {
        if is_ahead {
            self.ahead.insert(shard)
        } else {
            self.ahead.remove(&shard)
        };
        let own = self.shards.iter().filter(|(founding, _)| founding.0 == shard);
        self.early.extend(own.flat_map(|(_, held)| held.bidders.iter().cloned()));
    }

    /// Whether a shard that was added has been given partitions.
    pub fn has_adopted(&self, founding: Founding) -> bool {
        let layout = self.shards.get(&founding).and_then(|held| held.layout.as_ref());
        layout.is_some_and(|layout| layout.last_move(founding.0) > 0)
    }

    pub fn lose(&mut self, founding @ (shard, _): Founding, market: &Market) -> Loss {
        let Held { layout, bidders, .. } = self.shards.remove(&founding).unwrap_or_default();
        let is_own = |id: &&String| {
            layout.as_ref().is_some_and(|layout| layout.owner(Partition::of_wallet(id)) == shard)
        };
        let is_copied =
            |id: &&String| self.shards.values().any(|other| other.bidders.contains(*id));
        Loss {
            shard: shard.0 as u32,
            wallets: market.wallets().filter(is_own).cloned().collect(),
            copied: bidders.iter().filter(is_copied).cloned().collect(),
            bidders,
            ..Loss::default()
        }
    }
}
