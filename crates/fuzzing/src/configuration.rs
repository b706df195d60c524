//! The files that a server starts with: the cluster file and its credentials.

use std::sync::LazyLock;

use allot_net::ClusterFile;
use allot_net::access::{Authority, Certificate, CredentialsFile, Role, revoked_serials};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use crate::saved_file::save;

/// An authority, and the label and bytes of each section of a file that it has issued. They are
/// made here so that the repository holds no key.
static ISSUED: LazyLock<(Authority, Vec<Section>)> = LazyLock::new(|| {
    let mut authority = Authority::generate().expect("a key can be made");
    authority.revoke(&[vec![1, 2, 3]]).expect("a serial can be revoked");
    let text = authority.issue(("router", Role::Router), &["localhost".into()], 30, None);
    let text = text.expect("credentials can be issued");
    let sections = text.split("-----BEGIN ").skip(1).filter_map(|section| {
        let mut fields = section.split("-----");
        Some((fields.next()?.into(), STANDARD.decode(fields.next()?.replace('\n', "")).ok()?))
    });
    (authority, sections.collect())
});

type Section = (String, Vec<u8>);

/// The first byte chooses what the rest is.
pub fn run(input: &[u8]) {
    match input {
        [0, content @ ..] => cluster_file(content),
        [1, content @ ..] => credentials(content),
        [_, edits @ ..] => credentials(edited_credentials(edits).as_bytes()),
        [] => {}
    }
}

fn cluster_file(content: &[u8]) {
    let Ok(cluster) = ClusterFile::read(save(0, content).path()) else { return };
    for (shard, replicas) in cluster.shards() {
        assert!(replicas.iter().all(|address| cluster.shard_of(address) == Some(shard)));
    }
    cluster.to_toml();
}

fn credentials(content: &[u8]) {
    let text = String::from_utf8_lossy(content);
    let _ = (Certificate::from_pem(&text), revoked_serials(&text), ISSUED.0.has_signed(&text));
    let _ = Authority::from_pem(&text, text.to_string());
    if let Ok(file) = CredentialsFile::read(save(0, content).path()) {
        let _ = (file.role(), allot_net::access::expiry_warning("the", file.expiry()));
    }
}

/// Each four bytes name a section, a place in it and the byte to put there, under the Base64.
fn edited_credentials(edits: &[u8]) -> String {
    let mut sections = ISSUED.1.clone();
    for &[section, low, high, byte] in edits.as_chunks().0 {
        let bytes = &mut sections[usize::from(section) % ISSUED.1.len()].1;
        let at = usize::from(u16::from_le_bytes([low, high])) % bytes.len();
        bytes[at] = byte;
    }
    let pem = |(label, bytes): &Section| {
        format!("-----BEGIN {label}-----\n{}\n-----END {label}-----\n", STANDARD.encode(bytes))
    };
    sections.iter().map(pem).collect()
}
