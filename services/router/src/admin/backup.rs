//! Takes a backup while serving, and restores one.
//!
//! Each shard's part is a checkpoint of its own. They need not be of one instant, since no money
//! ever moves between shards. But they must be of one layout, or a bidder would be in two or in none.

use allot_api::v1::{self, BackupResponse, RestoreResponse};
use allot_backup::{Backup, PART_BYTES, Writer};
use allot_protocol::ShardId;
use allot_protocol::pb::{BackupPart, ExportResponse, Layout, RestorePart, command, read};
use futures::StreamExt;
use futures::future::{join_all, try_join_all};
use futures::stream::BoxStream;
use tokio::sync::mpsc;
use tonic::Status;

use super::off_thread_if_large;
use crate::Router;

/// A shard, the first part of its checkpoint, and the rest.
type Export = (ShardId, BackupPart, BoxStream<'static, Result<ExportResponse, Status>>);

fn failed(shard: ShardId, status: Status) -> Status {
    Status::unavailable(format!("{shard}: {}", status.message()))
}

/// Whether a checkpoint has just the partitions that a layout gives its shard.
fn is_as_in(layout: &Layout, shard: ShardId, first: &BackupPart) -> bool {
    let Some(stored) = &first.shard else { return false };
    let moves = stored.moves.clone().unwrap_or_default();
    let frozen = moves
        .leaving
        .filter(|_| moves.leaving_parts > 0)
        .or(moves.arrival.and_then(|it| it.r#move));
    let own = stored.bootstrap.as_ref().and_then(|it| it.layout.as_ref());
    frozen.is_none_or(|it| !it.hands_over())
        && own.map_or((0, 0), |own| (own.last_move(shard), own.generation()))
            == (layout.last_move(shard), layout.generation())
}

impl Router {
    pub async fn backup(
        &self,
        chunks: &mpsc::Sender<Result<BackupResponse, Status>>,
    ) -> Result<(), Status> {
        let send = async |chunk| {
            let sent = chunks.send(Ok(BackupResponse { chunk })).await;
            sent.map_err(|_| Status::cancelled("the caller has gone"))
        };
        let exports = loop {
            let layout = self.quiet_layout().await?;
            let shards = layout.shard_ids().filter(|it| layout.has_partitions(*it));
            let exports = try_join_all(shards.map(|shard| self.export(shard))).await?;
            if exports.iter().all(|(shard, first, _)| is_as_in(&layout, *shard, first)) {
                break exports;
            }
        };
        let (mut writer, title) = Writer::new();
        send(title).await?;
        for (shard, first, mut rest) in exports {
            send(writer.part(&first)).await?;
            while let Some(reply) = rest.next().await {
                send(writer.part(&reply.map_err(|it| failed(shard, it))?.part.unwrap_or_default()))
                    .await?;
            }
        }
        send(writer.finish()).await
    }

    async fn export(&self, shard: ShardId) -> Result<Export, Status> {
        let summary = self.read(shard, read::Kind::Summary(true)).await?;
        if summary.restore.is_some_and(|restore| !restore.done) {
            return Err(Status::failed_precondition("the cluster is half restored"));
        }
        let (leader, _) = self.leader(self.cluster.link(shard)).await?;
        let export = self.cluster.network.export(&leader, summary.applied_index);
        let mut parts = export.await.map_err(|it| failed(shard, it))?;
        let first = parts.next().await.transpose().map_err(|it| failed(shard, it))?;
        Ok((shard, first.and_then(|it| it.part).unwrap_or_default(), parts))
    }

    pub async fn restore(&self, file: Vec<u8>) -> Result<RestoreResponse, Status> {
        let backup = off_thread_if_large(file.len(), move || allot_backup::read(&file)).await?;
        let backup = backup.map_err(|cause| Status::invalid_argument(cause.to_string()))?;

        let layout = self.settled_layout().await?;
        if layout.goal != 0 {
            return Err(Status::failed_precondition(
                "a reshard is unfinished; finish it with `allot reshard` first",
            ));
        }
        let summaries = self.read_all(read::Kind::Summary(true)).await?;
        if summaries
            .iter()
            .any(|it| it.restore.map_or(it.has_accounts, |it| it.backup != backup.id))
        {
            return Err(Status::failed_precondition(
                "the cluster has bidders already; restore into a new one",
            ));
        }
        let shards = backup.parts.iter().filter_map(|part| part.shard.as_ref());
        let needed = shards.clone().map(|shard| shard.version).max().unwrap_or(0);
        for link in self.cluster.links() {
            let found = self.leader(link).await?.1.ledger_version;
            if found < needed {
                return Err(Status::failed_precondition(format!(
                    "the backup is of version {needed}, and this cluster's data of version {found}"
                )));
            }
        }
        let settings = shards.filter_map(|shard| shard.settings).max_by_key(|it| it.version);
        let parts = split_by_shard(backup, &layout, self.cluster.part_bytes.unwrap_or(PART_BYTES))?;
        let time = parts[0][0].time;

        if let Some(settings) = settings.filter(|_| summaries.iter().all(|it| it.restore.is_none()))
        {
            let version = settings.version.max(self.cluster.settings().version + 1);
            let configure = command::Kind::Configure(v1::Settings { version, ..settings });
            let links = self.cluster.links();
            try_join_all(links.map(|link| self.command(link.shard, configure.clone()))).await?;
        }
        let loads = self.cluster.links().zip(parts).map(async |(link, parts)| {
            for part in parts {
                self.command(link.shard, command::Kind::Restore(part)).await?;
            }
            self.read(link.shard, read::Kind::Summary(true)).await.map(|it| it.bidder_count)
        });
        Ok(RestoreResponse {
            bidders: join_all(loads).await.into_iter().sum::<Result<_, _>>()?,
            time,
            repeated: summaries.iter().all(|it| it.restore.is_some_and(|restore| restore.done)),
        })
    }
}

/// Each shard's parts. The same backup is always split the same way, so a restore can resume.
fn split_by_shard(
    backup: Backup,
    layout: &Layout,
    part_bytes: usize,
) -> Result<Vec<Vec<RestorePart>>, Status> {
    let blank = RestorePart { backup: backup.id, ..RestorePart::default() };
    let (mut first, mut token_time, mut history) = (blank.clone(), 0, Vec::new());
    let mut shards = vec![(vec![blank.clone(); 2], 0); layout.shards as usize];
    for part in backup.parts {
        if let Some(shard) = part.shard {
            first.time = first.time.max(shard.time);
            token_time = token_time.max(shard.time.saturating_add(shard.rewound_seconds));
            first.rewound_seconds = token_time - first.time;
            first.traffic = first.traffic.or(shard.traffic);
            first.serial_generation = first.serial_generation.max(shard.serial_generation);
            first.days.extend(shard.days);
            history.extend(shard.history);
            for key in shard.bootstrap.unwrap_or_default().keys {
                first.keys.extend((!first.keys.contains(&key)).then_some(key));
            }
        }
        for record in part.records {
            let partition = record
                .partition()
                .ok_or_else(|| Status::invalid_argument("the backup has a bad key"))?;
            let (parts, bytes) = &mut shards[layout.owner(partition).0];
            if *bytes >= part_bytes {
                parts.push(blank.clone());
                *bytes = 0;
            }
            *bytes += record.key.len() + record.value.len();
            let last = parts.len() - 1;
            parts[last].records.push(record);
        }
    }
    let numbered = shards.into_iter().map(|(mut parts, _)| {
        let count = parts.len() as u32;
        parts[0] = RestorePart { history: std::mem::take(&mut history), ..first.clone() };
        for (number, part) in (0..).zip(&mut parts) {
            (part.number, part.last) = (number, number + 1 == count);
        }
        parts
    });
    Ok(numbered.collect())
}
