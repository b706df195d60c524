//! The greetings by which replicas found a shard, and know one another's folders.

use std::sync::Arc;
use std::time::Duration;

use allot_replica::pb::{CheckpointMeta, Greeting};
use tokio::time::sleep;

use super::world::{State, World};
use crate::audit::Violation;

const RETRY_PAUSE: Duration = Duration::from_millis(50);

impl State {
    /// One replica greets another, and gets its answer.
    fn greet(&mut self, from: &str, to: &str) -> Option<Greeting> {
        let greeting = self.hosts[from].identity.greeting();
        let peer = self.hosts.get_mut(to).filter(|peer| peer.process.is_some())?;
        peer.identity.meet(&greeting).ok();
        Some(peer.identity.greeting())
    }

    /// Whether two replicas take each other's messages. They greet before the first one.
    pub fn trust(&mut self, from: &str, to: &str) -> bool {
        let folders = [from, to].map(|address| self.hosts[address].folder);
        if self.trusted.contains(&folders) {
            return true;
        }
        let mut meet = |at: &str, peer: &str| {
            let greeting = self.hosts[peer].identity.greeting();
            self.hosts.get_mut(at).is_some_and(|it| it.identity.meet(&greeting).is_ok())
        };
        meet(to, from) & meet(from, to) && self.trusted.insert(folders)
    }
}

/// Returns once the replica knows whether it is a founder. An empty disk gets its first checkpoint.
pub async fn settle(world: &Arc<World>, address: &str) {
    let identity = || world.state().hosts[address].identity.clone();
    while identity().applying {
        let mut answers = Vec::new();
        for peer in identity().founders.iter().filter(|it| *it != address) {
            sleep(world.delay()).await;
            if !world.is_blocked(address, peer) {
                let answer = world.state().greet(address, peer);
                answers.extend(answer.filter(|_| !world.is_blocked(peer, address)));
            }
        }
        world.state().hosts.entry(address.into()).and_modify(|it| it.identity.settle(&answers));
        if identity().applying {
            sleep(RETRY_PAUSE).await;
        }
    }
    let state = &mut *world.state();
    let host = &state.hosts[address];
    host.disk.begin_at(CheckpointMeta::founding(&host.identity.founders));
    if *state.acted.entry((host.founding, host.identity.id)).or_insert(host.folder) != host.folder {
        state.violation.get_or_insert(Violation::LostFolderVotes { replica: address.into() });
    }
}
