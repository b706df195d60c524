use allot_api::v1::{GetStatusRequest, GetStatusResponse, ReplicaRole, ShardStatus};
use allot_protocol::name_of;
use allot_text::warnings;
use anyhow::Result;
use serde_json::{Value, json};

use crate::connect::Global;
use crate::exit::Problem;
use crate::output;

/// Show the shards and their replicas; exit 0 only if every shard can serve
#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub async fn run(self, global: &Global) -> Result<()> {
        let mut admin = global.connect().await?.admin();
        let status = admin.get_status(GetStatusRequest {}).await?.into_inner();
        let printed = print(&status, global);
        check_serving(&status.shards).and(printed)
    }
}

pub fn check_serving<'a>(shards: impl IntoIterator<Item = &'a ShardStatus>) -> Result<()> {
    let troubles =
        Vec::from_iter(shards.into_iter().filter(|it| !it.serving).map(|it| &*it.trouble));
    if troubles.is_empty() { Ok(()) } else { Err(Problem::Unavailable(troubles.join("; ")).into()) }
}

pub fn print(status: &GetStatusResponse, global: &Global) -> Result<()> {
    let shards = &status.shards;
    if global.json {
        return output::json(json!({
            "serving": shards.iter().all(|shard| shard.serving),
            "shards": Value::from_iter(shards.iter().map(to_json)),
            "version": known(status.version),
            "resharding": status.resharding.map(|it| json!({ "shards": it.shards, "partitions_left": it.partitions_left })),
        "warnings": warnings(status),
        }));
    }
    let rows = shards.iter().flat_map(|shard| {
        shard.replicas.iter().map(|replica| {
            let if_role = |holds: bool, text: String| if holds { text } else { String::new() };
            let (leads, answers) =
                (replica.role() == ReplicaRole::Leader, replica.role() != ReplicaRole::Unreachable);
            [
                shard.shard.to_string(),
                replica.address.clone(),
                name_of(replica.role()),
                if_role(answers, replica.version.to_string()),
                if_role(answers, output::count(replica.applied_index)),
                if_role(leads, shard.term.to_string()),
                if_role(leads, output::count(shard.bidders)),
                if_role(leads, shard.partitions.to_string()),
            ]
        })
    });
    let headings =
        ["shard", "replica", "role", ">version", ">applied", ">term", ">bidders", ">partitions"];
    output::line(output::table(headings, rows))?;
    warnings(status).iter().for_each(|warning| output::warn(output::printable(warning)));
    Ok(())
}

fn known(version: u32) -> Option<u32> {
    (version > 0).then_some(version)
}

fn to_json(shard: &ShardStatus) -> Value {
    let replicas = shard.replicas.iter().map(|replica| {
        json!({
            "address": replica.address,
            "role": name_of(replica.role()),
        "machine": Some(&replica.machine).filter(|machine| !machine.is_empty()),
            "applied_index": replica.applied_index,
            "checkpoint_index": replica.checkpoint_index,
            "checkpoint_checksum": format!("{:016x}", replica.checkpoint_checksum),
            "snapshots_installed": replica.snapshots_installed,
            "version": known(replica.version),
            "warnings": replica.warnings,
        })
    });
    json!({
        "shard": shard.shard,
        "serving": shard.serving,
        "leader": Some(&shard.leader).filter(|leader| !leader.is_empty()),
        "term": shard.term,
        "bidders": shard.bidders,
    "partitions": shard.partitions,
        "version": known(shard.version),
        "trouble": Some(&shard.trouble).filter(|trouble| !trouble.is_empty()),
        "warnings": shard.warnings,
        "replicas": Value::from_iter(replicas),
    })
}
