//! Generates the messages between replicas.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/allot/raft");
    let files = protox::compile(["allot/raft/v1/raft.proto"], ["../../proto"])?;
    Ok(tonic_prost_build::configure().btree_map(".").compile_fds(files)?)
}
