use allot_api::v1::{GetStatusRequest, ReplicaRole, ShardStatus};
use allot_wire::name_of;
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
        let shards = admin.get_status(GetStatusRequest {}).await?.into_inner().shards;
        let troubles: Vec<_> =
            shards.iter().filter(|it| !it.serving).map(|it| &*it.trouble).collect();
        let printed = print(&shards, global);
        if troubles.is_empty() {
            printed
        } else {
            Err(Problem::Unavailable(troubles.join("; ")).into())
        }
    }
}

pub fn print(shards: &[ShardStatus], global: &Global) -> Result<()> {
    if global.json {
        let serving = shards.iter().all(|shard| shard.serving);
        return output::json(
            json!({ "serving": serving, "shards": Value::from_iter(shards.iter().map(to_json)) }),
        );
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
                if_role(answers, output::count(replica.applied_index)),
                if_role(leads, shard.term.to_string()),
                if_role(leads, output::count(shard.bidders)),
            ]
        })
    });
    output::line(output::table(["shard", "replica", "role", ">applied", ">term", ">bidders"], rows))
}

fn to_json(shard: &ShardStatus) -> Value {
    let replicas = shard.replicas.iter().map(|replica| {
        json!({
            "address": replica.address,
            "role": name_of(replica.role()),
            "applied_index": replica.applied_index,
            "checkpoint_index": replica.checkpoint_index,
            "checkpoint_checksum": format!("{:016x}", replica.checkpoint_checksum),
            "snapshots_installed": replica.snapshots_installed,
        })
    });
    json!({
        "shard": shard.shard,
        "serving": shard.serving,
        "leader": Some(&shard.leader).filter(|leader| !leader.is_empty()),
        "term": shard.term,
        "bidders": shard.bidders,
        "replicas": Value::from_iter(replicas),
    })
}
