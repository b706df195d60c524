//! `cluster.toml`, which founds a cluster and tells routers where to look first.

use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use allot_protocol::{PARTITIONS, ShardId};

/// The founding replicas of each shard, by the addresses that they go by.
#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct ClusterFile {
    #[serde(default)]
    shard: Vec<Shard>,
    /// A replica goes by its first address for life. This has the present one, where that differs.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub moved: BTreeMap<String, String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Shard {
    replicas: Vec<String>,
}

#[derive(Debug, thiserror::Error)]
#[error("{}: {cause}", path.display())]
pub struct BadClusterFile {
    path: PathBuf,
    cause: String,
}

impl ClusterFile {
    pub fn new(shards: impl IntoIterator<Item = Vec<String>>) -> Self {
        let shard = shards.into_iter().map(|replicas| Shard { replicas }).collect();
        Self { shard, moved: BTreeMap::new() }
    }

    pub fn read(path: &Path) -> Result<Self, BadClusterFile> {
        std::fs::read(path)
            .map_err(|error| error.to_string())
            .and_then(|bytes| Self::parse(&bytes))
            .map_err(|cause| BadClusterFile { path: path.into(), cause })
    }

    fn parse(bytes: &[u8]) -> Result<Self, String> {
        // This follows a byte-order mark, so a file saved as UTF-16 reads the same.
        let (text, ..) = encoding_rs::UTF_8.decode(bytes);
        let mut file: Self = toml::from_str(&text).map_err(|error| error.to_string())?;
        if !(1..=PARTITIONS).contains(&file.shard.len()) {
            return Err(format!("it needs 1 to {PARTITIONS} [[shard]] tables"));
        }
        let mut originals = BTreeMap::new();
        for (old, new) in &file.moved {
            check_address(old).and(check_address(new))?;
            if originals.insert(new, old).is_some() {
                return Err(format!("two replicas have moved to {new}"));
            }
        }
        for address in file.shard.iter_mut().flat_map(|shard| &mut shard.replicas) {
            *address = originals.get(address).map_or(&*address, |it| it).clone();
        }
        let mut seen = HashSet::new();
        for (shard, replicas) in file.shards() {
            if replicas.is_empty() {
                return Err(format!("{shard} has no replicas"));
            }
            for address in replicas {
                check_address(address)?;
                if !seen.insert(address) {
                    return Err(format!("{address} is listed twice"));
                }
            }
        }
        Ok(file)
    }

    pub fn to_toml(&self) -> String {
        toml::to_string(self).expect("lists of strings are valid TOML")
    }

    pub fn shards(&self) -> impl ExactSizeIterator<Item = (ShardId, &[String])> {
        self.shard.iter().enumerate().map(|(at, shard)| (ShardId(at), shard.replicas.as_slice()))
    }

    /// The shard that lists a replica.
    pub fn shard_of(&self, address: &str) -> Option<ShardId> {
        let mut shards = self.shards();
        shards.find(|(_, replicas)| replicas.iter().any(|r| r == address)).map(|(shard, _)| shard)
    }
}

/// Checks that an address is `HOST:PORT`.
pub fn check_address(address: &str) -> Result<(), String> {
    let authority = address.parse::<tonic::codegen::http::uri::Authority>().ok();
    authority
        .filter(|it| it.port_u16().is_some_and(|port| port > 0) && !it.host().is_empty())
        .map(drop)
        .ok_or_else(|| format!("{address:?} is not HOST:PORT"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_saved_on_windows_reads_the_same() {
        let clean = ClusterFile::new([vec!["a:1".into(), "[::1]:2".into()]]);
        let windows = format!("\u{feff}{}", clean.to_toml().replace('\n', "\r\n"));
        let utf16: Vec<_> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(ClusterFile::parse(windows.as_bytes()).as_ref(), Ok(&clean));
        assert_eq!(ClusterFile::parse(&utf16), Ok(clean));
    }

    #[test]
    fn replicas_that_have_moved_go_by_their_first_addresses() {
        let moved = "[moved]\n'a:1' = 'b:1'\n'b:1' = 'c:1'";
        let text = format!("[[shard]]\nreplicas = ['b:1', 'c:1', 'd:1']\n{moved}");
        let file = ClusterFile::parse(text.as_bytes()).unwrap();
        assert_eq!(file.shard[0].replicas, ["a:1", "b:1", "d:1"]);
    }

    #[test]
    fn a_bad_file_names_its_cause() {
        for (text, cause) in [
            ("", "[[shard]]"),
            ("[[shard]]\nreplicas = []", "shard 0 has no replicas"),
            ("[[shard]]\nreplicas = ['a']", "\"a\" is not HOST:PORT"),
            ("[[shard]]\nreplicas = ['a:1', 'a:1']", "a:1 is listed twice"),
            ("[[shard]]\nreplica = ['a:1']", "line 2"),
            (
                "[[shard]]\nreplicas = ['c:1']\n[moved]\n'a:1' = 'c:1'\n'b:1' = 'c:1'",
                "two replicas",
            ),
        ] {
            let error = ClusterFile::parse(text.as_bytes()).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }

    proptest::proptest! {
        #[test]
        fn a_file_that_is_read_is_written_to_read_the_same(
            text in r"(\[\[shard\]\]\nreplicas = \[('[a-c\[\]:@]{1,3}:[0-9]{1,5}',){0,2}\]\n){0,2}.?"
        ) {
            if let Ok(file) = ClusterFile::parse(text.as_bytes()) {
                assert_eq!(ClusterFile::parse(file.to_toml().as_bytes()), Ok(file));
            }
        }
    }
}
