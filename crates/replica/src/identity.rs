//! Who a replica is, and which peers it will talk to.
//!
//! Raft is unsafe if a member forgets its votes or its log, which is what losing a folder does. So
//! each folder has a random number, and replicas remember, and tell one another, the number that
//! each member was first met with. A founder that starts with an empty folder asks the others
//! first. If they knew it by another number, it takes a new id and waits to be added.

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
    /// It is yet to hear from a majority that it may act as a founder.
    pub applying: bool,
    /// It has had a log, so a folder without one has lost it.
    #[serde(default)]
    pub(crate) has_log: bool,
    folders: BTreeMap<u64, u64>,
}

/// Why two replicas must not talk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Estrangement {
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
            has_log: false,
            folders: [(id, folder)].into(),
        }
    }

    /// Gives up founding, for an id that no member has had.
    pub(crate) fn become_newcomer(&mut self) {
        *self = Self::new(self.group, &self.address, &[], self.folders[&self.id] << 1);
    }

    pub(crate) fn greeting(&self) -> Greeting {
        let Self { group, address, id, founders, applying, folders, .. } = self.clone();
        Greeting { group, id, address, folders, founders, applying }
    }

    /// Checks a peer and learns what it knows. Store the result before taking its messages.
    pub(crate) fn meet(&mut self, peer: &Greeting) -> Result<(), Estrangement> {
        if peer.group != self.group {
            return Err(Estrangement::Group);
        }
        if peer.folders.iter().any(|(id, folder)| self.folders.get(id).is_some_and(|f| f != folder))
        {
            return Err(Estrangement::Folder);
        }
        let one_joined_later = self.founders.is_empty() || peer.founders.is_empty();
        if self.founders != peer.founders && (self.applying || peer.applying || !one_joined_later) {
            return Err(Estrangement::Founders);
        }
        self.folders.extend(&peer.folders);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn founder(address: &str, random: u64) -> Identity {
        let founders = ["a", "b", "c"].map(String::from);
        Identity { applying: false, ..Identity::new(0, address, &founders, random) }
    }

    #[test]
    fn a_wiped_replica_is_refused_even_by_a_peer_that_only_heard_of_it() {
        let (a, mut b, mut c) = (founder("a", 10), founder("b", 20), founder("c", 30));
        b.meet(&a.greeting()).unwrap();
        c.meet(&b.greeting()).unwrap();
        let mut wiped = founder("a", 40);
        assert_eq!(c.meet(&wiped.greeting()), Err(Estrangement::Folder));
        wiped.become_newcomer();
        assert!(wiped.id > 3);
        assert_eq!(c.meet(&wiped.greeting()), Ok(()));
    }

    #[test]
    fn a_longer_cluster_file_founds_no_second_group() {
        let late = Identity::new(0, "d", &["a", "b", "c", "d"].map(String::from), 50);
        assert_eq!(founder("a", 10).meet(&late.greeting()), Err(Estrangement::Founders));
    }
}
