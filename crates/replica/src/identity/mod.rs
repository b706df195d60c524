//! Who a replica is, and which peers it will talk to.
//!
//! Raft is unsafe if a member forgets its votes or its log, which is what losing a folder does. So
//! each folder has a random number, and replicas remember, and tell one another, the number that
//! each member was first met with.
//!
//! An empty folder cannot tell a first start from a start after a loss, and nor can any majority:
//! the one replica that knows may be the one that is down. So no founder acts until all of them
//! have stored the same numbers. From then on, any one of them exposes a lost folder. A replica
//! that is known by another number takes a new id, and waits to be added.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::pb::Greeting;

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
pub struct Identity {
    pub group: u32,
    pub address: String,
    pub id: u64,
    /// The addresses that the group was founded with. Empty for a replica that joins later.
    pub founders: Vec<String>,
    /// It is yet to hear that it may act as a founder.
    pub applying: bool,
    /// It knows that all founders have stored the numbers that it has for them. Older folders,
    /// which a majority founded, lack this.
    #[serde(default)]
    unanimous: bool,
    /// It has had a log, so a folder without one has lost it.
    #[serde(default)]
    pub(crate) has_log: bool,
    folders: BTreeMap<u64, u64>,
}

/// Why two replicas must not talk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum PeerMismatch {
    #[error("it belongs to another shard")]
    Group,
    #[error("one of us has lost its data folder, or belongs to another cluster")]
    Folder,
    #[error("our cluster files list different replicas")]
    Founders,
}

impl Identity {
    /// For an empty folder. It applies to be a founder if `founders` lists its address.
    pub fn new(group: u32, address: &str, founders: &[String], random: u64) -> Self {
        // Above every founder's id, and within what TOML can hold.
        let folder = (random >> 1) | 1 << 32;
        let place = founders.iter().position(|founder| founder == address);
        let id = place.map_or(folder, |place| place as u64 + 1);
        Self {
            group,
            address: address.into(),
            id,
            founders: if place.is_some() { founders.into() } else { Vec::new() },
            applying: place.is_some(),
            unanimous: false,
            has_log: false,
            folders: [(id, folder)].into(),
        }
    }

    /// Gives up founding, for an id that no member has had.
    fn become_newcomer(&mut self) {
        *self = Self::new(self.group, &self.address, &[], self.folders[&self.id] << 1);
    }

    pub fn greeting(&self) -> Greeting {
        let Self { group, address, id, founders, applying, unanimous, folders, .. } = self.clone();
        Greeting { group, id, address, folders, founders, applying, unanimous, version: 0 }
    }

    /// Checks a peer and learns what it knows. Store the result before taking its messages.
    pub fn meet(&mut self, peer: &Greeting) -> Result<(), PeerMismatch> {
        if peer.group != self.group {
            return Err(PeerMismatch::Group);
        }
        let agrees = |id: &u64| Some(self.folders.get(id)? == peer.folders.get(id)?);
        let any = |agreement| peer.folders.keys().any(|id| agrees(id) == Some(agreement));
        // Two who agree on someone may still differ on a third, whom one met only after a loss.
        if [self.id, peer.id].iter().any(|id| agrees(id) == Some(false)) || any(false) && !any(true)
        {
            return Err(PeerMismatch::Folder);
        }
        let one_joined_later = self.founders.is_empty() || peer.founders.is_empty();
        if self.founders != peer.founders && (self.applying || peer.applying || !one_joined_later) {
            return Err(PeerMismatch::Founders);
        }
        for (id, folder) in &peer.folders {
            self.folders.entry(*id).or_insert(*folder);
        }
        Ok(())
    }

    /// For one that applies: takes the answers of the other founders that it has just greeted, and
    /// becomes a founder or a newcomer if they settle which it is.
    pub fn settle(&mut self, answers: &[Greeting]) {
        // One that applies with another cluster file is waited for, until it starts anew with this one.
        let counts = |peer: &&Greeting| {
            peer.group == self.group && (!peer.applying || peer.founders == self.founders)
        };
        let peers: Vec<_> = answers.iter().filter(counts).collect();
        for peer in &peers {
            self.meet(peer).ok();
        }
        let is_too_late = |peer: &&Greeting| {
            peer.folders.get(&self.id).is_some_and(|it| *it != self.folders[&self.id])
                || !peer.founders.is_empty() && peer.founders != self.founders
        };
        let agrees = |peer: &&Greeting| {
            let is_same =
                |id| self.folders.get(&id).is_some_and(|it| peer.folders.get(&id) == Some(it));
            peer.founders == self.founders && (1..=self.founders.len() as u64).all(is_same)
        };
        let all_answered = peers.len() + 1 == self.founders.len();
        if peers.iter().any(is_too_late) {
            self.become_newcomer();
        } else if all_answered && peers.iter().all(agrees)
            || peers.iter().any(|peer| peer.unanimous && agrees(peer))
        {
            (self.applying, self.unanimous) = (false, true);
        } else if all_answered && peers.iter().any(|peer| peer.founders.is_empty()) {
            self.become_newcomer();
        }
    }
}

#[cfg(test)]
mod tests;
