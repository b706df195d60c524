//! Generates the cluster's own messages.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo::rerun-if-changed=../../proto/allot/cluster");
    let sources = ["allot/cluster/v1/shard.proto", "allot/cluster/v1/state.proto"];
    let mut files = protox::compile(sources, ["../../proto"])?;
    // The public messages come from `allot-api`; their services must not be generated again.
    for file in files.file.iter_mut().filter(|file| file.package() == "allot.v1") {
        file.service.clear();
    }
    Ok(tonic_prost_build::configure()
        .extern_path(".allot.v1", "::allot_api::v1")
        .codec_path("allot_api::Codec")
        // What replicas store must encode alike on each.
        .btree_map(".")
        .skip_debug([".allot.cluster.v1.TokenKey"])
        .compile_fds(files)?)
}
