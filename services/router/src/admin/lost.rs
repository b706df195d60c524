//! Takes an empty shard for one that was lost, and waits for its [recovery](crate::recovery).

use allot_api::v1::ShardStatus;
use allot_protocol::pb::{ProbeResponse, read};
use tokio::time::Instant;
use tonic::{Code, Status};

use super::{WAIT, until};
use crate::Router;
use crate::link::Link;
use crate::lock::lock;

/// The first version whose shards stay closed until they are recovered.
const RECOVERING_VERSION: u32 = 3;

impl Router {
    /// If the recovery must wait, the shard is accepted all the same, and its status says why.
    pub(super) async fn accept(&self, address: &str) -> Result<ShardStatus, Status> {
        if !until(|| lock(&self.cluster.shared.identity).is_known()).await {
            return Err(Status::unavailable(
                "no shard answers that knows which shards are this cluster's; start the others first",
            ));
        }
        let (link, probe) = self.find_replica(address).await?;
        if probe.members.is_empty() && link.is_up() {
            let cause = format!("{} is not lost; see `allot member replace`", link.shard);
            return Err(Status::failed_precondition(cause));
        }
        if probe.incarnation.is_none() || link.probe(address).await.is_err() {
            let incarnation =
                check_twin(link, address, &probe).map_err(Status::failed_precondition)?;
            lock(&self.cluster.shared.identity).accept(link.shard, incarnation);
        }
        if !until(|| link.is_recovering() || link.is_up()).await {
            return Err(Status::unavailable(link.unavailable_reason()));
        }
        let began = Instant::now();
        let recovered = loop {
            match self.cluster.recover().await {
                Err(failure) if failure.code() == Code::Aborted && began.elapsed() < WAIT => {}
                recovered => break recovered,
            }
        };
        if !link.is_in_layout() {
            let warnings =
                vec!["its removal was all but done, and is now complete; stop its replicas".into()];
            return Ok(ShardStatus {
                shard: link.shard.0 as u32,
                warnings,
                ..ShardStatus::default()
            });
        } else if recovered.is_ok() {
            self.read(link.shard, read::Kind::Layout(true)).await?;
        }
        let mut status = self.shard_status(link).await;
        status.warnings.extend(recovered.err().map(|failure| match link.is_recovering() {
            true => format!("it will serve by itself once this is mended: {}", failure.message()),
            false => format!(
                "its marks of bidders that have wallets were not checked: {}",
                failure.message()
            ),
        }));
        Ok(status)
    }
}

/// Gives the incarnation of a shard that may take another's place.
fn check_twin(link: &Link, address: &str, probe: &ProbeResponse) -> Result<u32, String> {
    match probe.incarnation {
        _ if link.is_up() => Err(format!("{} is not lost", link.shard)),
        _ if probe.cluster.is_some() && !probe.is_recovering => {
            Err(format!("{address} belongs to another cluster"))
        }
        None => Err(format!("{address} is of no shard that is founded")),
        Some(_) if probe.ledger_version < RECOVERING_VERSION => Err(format!(
            "{address} was founded by version {}; found it again with this version, on empty folders",
            probe.ledger_version
        )),
        Some(incarnation) => Ok(incarnation),
    }
}
