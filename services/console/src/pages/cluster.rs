//! Shards, their replicas, and a move in progress.

use allot_api::v1::{GetStatusResponse, ReplicaRole, ShardStatus};
use allot_protocol::{PARTITIONS, name_of};
use allot_text::{count, time};
use axum::http::Uri;
use axum::response::Response;
use maud::{Markup, html};

use super::overview::warning_list;
use crate::Shared;
use crate::frame::Page;
use crate::parts::{bar, table};

pub async fn show(console: Shared, uri: Uri) -> Response {
    let status = console.cluster.status().await;
    Page {
        follows: Some(&uri),
        is_loading: status.is_loading(),
        ..Page::new("Cluster", "/cluster", &status)
    }
    .with(status.show("shards", |it| {
        html! {
            p.quiet { "The router runs version " (it.version) "." }
            (resharding(it))
            div.columns { @for it in &it.shards { (shard(it)) } }
            section { h2 { "Warnings" } (warning_list(it)) }
        }
    }))
}

fn resharding(status: &GetStatusResponse) -> Markup {
    let Some(it) = status.resharding else { return html! {} };
    // Only the last shard's share moves, whether it is added or removed.
    let all = (PARTITIONS / status.shards.len().max(it.shards as usize).max(1))
        .max(it.partitions_left as usize);
    let moved = all - it.partitions_left as usize;
    html! {
        section {
            h2 { "A reshard is in progress" }
            p { "Shards at its end: " (it.shards) ". Partitions moved: " (moved) " of about " (all) "." }
            progress value=(moved) max=(all) aria-label="Partitions moved" {}
        }
    }
}

fn shard(shard: &ShardStatus) -> Markup {
    let newest = shard.replicas.iter().map(|it| it.applied_index).max().unwrap_or(0);
    let rows = html! {
        @for it in &shard.replicas {
            @let answers = it.role() != ReplicaRole::Unreachable;
            @let is_well = matches!(it.role(), ReplicaRole::Leader | ReplicaRole::Follower);
            tr {
                td { (it.address) small { (it.machine) } }
                td { span.state.good[is_well] { (name_of(it.role())) } }
                td.number { @if answers { (count(newest - it.applied_index)) } @else { "–" } }
                td.number { @if answers { (it.version) } @else { "–" } }
            }
        }
    };
    html! {
        section {
            h2 { "Shard " (shard.shard) " " span.state.good[shard.serving] { @if shard.serving { "serving" } @else { "down" } } }
            p {
                (shard.partitions) " of " (count(PARTITIONS as u64)) " partitions"
                (bar(f64::from(shard.partitions) / PARTITIONS as f64, ""))
            }
            p.quiet {
                @if shard.serving {
                    "Bidders: " (count(shard.bidders)) " · term " (shard.term) " · data of version " (shard.version) " · " (time(shard.time))
                } @else { "Its number of bidders is not known while it is down." }
            }
            (table(&format!("Replicas of shard {}", shard.shard), &["Replica", "Role", ">Lag, in entries", ">Version"], rows))
        }
    }
}

#[cfg(test)]
mod tests {
    use allot_api::v1::{ReplicaStatus, Resharding};

    use super::*;

    #[test]
    fn a_reshard_shows_how_far_it_is_in_either_direction() {
        for (now, shards) in [(4, 4), (4, 3)] {
            let status = GetStatusResponse {
                shards: vec![ShardStatus::default(); now],
                resharding: Some(Resharding { shards, partitions_left: 56 }),
                ..Default::default()
            };
            assert!(resharding(&status).into_string().contains("moved: 200 of about 256"));
        }
    }

    #[test]
    fn lag_is_counted_from_the_newest_replica() {
        let replica = |applied_index| ReplicaStatus {
            role: ReplicaRole::Follower.into(),
            applied_index,
            ..Default::default()
        };
        let status =
            ShardStatus { replicas: [300, 5000].map(replica).into(), ..Default::default() };
        assert!(shard(&status).into_string().contains(">4,700<"));
    }
}
