//! What the links of one router know together: the layout, and which shards are this cluster's.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use allot_protocol::ShardId;
use allot_protocol::pb::{Layout, ProbeResponse};
use tokio::sync::Notify;
use tokio::time::Instant;
use tokio_util::sync::CancellationToken;

use super::Identity;
use crate::Network;
use crate::lock::lock;

pub struct Shared {
    pub network: Arc<dyn Network>,
    pub identity: Mutex<Identity>,
    pub stop: CancellationToken,
    /// Told while a shard that replaces a lost one is waiting to be recovered.
    pub needs_recovery: Notify,
    /// Those of the layout, or until that is known of the cluster file.
    shards: AtomicUsize,
    known: Mutex<Option<KnownLayout>>,
    /// By shard: what ends its sessions once its number has gone to another shard.
    sessions: Mutex<BTreeMap<ShardId, CancellationToken>>,
}

struct KnownLayout {
    layout: Arc<Layout>,
    /// It came from a shard that has stored the cluster's identity.
    is_certain: bool,
    /// When it last gained a shard.
    grown_at: Option<Instant>,
}

impl Shared {
    pub fn new(shards: usize, network: Arc<dyn Network>, stop: CancellationToken) -> Self {
        let (identity, needs_recovery, known, sessions) = Default::default();
        Self { network, identity, stop, needs_recovery, shards: shards.into(), known, sessions }
    }

    pub fn shards(&self) -> usize {
        self.shards.load(Relaxed)
    }

    pub fn layout(&self) -> Option<Arc<Layout>> {
        lock(&self.known).as_ref().map(|known| Arc::clone(&known.layout))
    }

    /// What retires a new session.
    pub fn session_token(&self, shard: ShardId) -> CancellationToken {
        lock(&self.sessions).entry(shard).or_default().child_token()
    }

    /// When this router learned that a shard was added, if it was the last to be.
    pub fn added_at(&self, shard: ShardId) -> Option<Instant> {
        lock(&self.known).as_ref().filter(|_| shard.0 + 1 == self.shards())?.grown_at
    }

    /// A shard that is about to be added has a layout of its own founding, which is not the cluster's.
    /// It is never the first, and it has neither bidders nor the cluster's identity. One that replaces a
    /// lost shard has such a layout too.
    pub fn learn_from(&self, probe: &ProbeResponse) {
        let is_certain = probe.cluster.is_some() && !probe.is_recovering;
        if let Some(layout) = &probe.layout
            && (is_certain || probe.shard == 0 || probe.has_accounts)
        {
            self.learn(layout, is_certain);
        }
    }

    pub fn learn(&self, layout: &Layout, is_certain: bool) {
        let known = &mut *lock(&self.known);
        let is_newer =
            |it: &KnownLayout| (layout.epoch, is_certain) > (it.layout.epoch, it.is_certain);
        if known.as_ref().is_none_or(is_newer) && layout.is_whole() {
            let had_number = |shard: &ShardId| match known {
                Some(it) if shard.0 < it.layout.shards as usize => {
                    layout.removal_after(*shard, it.layout.epoch).is_some()
                }
                _ => layout.removal_after(*shard, 0).is_some(),
            };
            for shard in layout.shard_ids().filter(had_number) {
                lock(&self.sessions).remove(&shard).inspect(|it| it.cancel());
            }
            let has_grown =
                self.shards.swap(layout.shards as usize, Relaxed) < layout.shards as usize;
            let grown_at =
                has_grown.then(Instant::now).or(known.as_ref().and_then(|it| it.grown_at));
            *known = Some(KnownLayout { layout: layout.clone().into(), is_certain, grown_at });
        }
    }
}
