//! Finalizes an upgrade: raises the shards' data to the version that every server runs.

use allot_api::v1::FinalizeUpgradeResponse;
use allot_protocol::pb::command;
use allot_protocol::version;
use futures::future::try_join_all;
use tonic::Status;

use crate::Router;
use crate::link::Link;

impl Router {
    pub async fn finalize_upgrade(&self) -> Result<FinalizeUpgradeResponse, Status> {
        let (links, version) = (self.cluster.links(), version::current());
        let found =
            try_join_all(links.clone().map(|link| self.check_versions(link, version))).await?;
        // A shard that replaces a lost one has this version already, and serves only once the others do.
        let older = links.zip(found).filter(|(_, found)| *found < version);
        let upgrade = command::Kind::Upgrade(version);
        try_join_all(older.map(|(link, _)| self.command(link.shard, upgrade.clone()))).await?;
        Ok(FinalizeUpgradeResponse { version })
    }

    /// Fails unless every member of a shard, and every router that uses it, runs this version. Gives
    /// that of its data.
    async fn check_versions(&self, link: &Link, version: u32) -> Result<u32, Status> {
        let refuse = |who: &str, found: u32| {
            Err(Status::failed_precondition(format!(
                "{who} runs version {found}, and this router version {version}; run the same one \
                 everywhere first"
            )))
        };
        let (_, leader) = self.leader(link).await?;
        for member in &leader.members {
            let shown = self.cluster.network.shown(&member.address);
            let probe = link.probe(&member.address).await.map_err(|cause| {
                Status::unavailable(format!("the version of {shown} is not known: {cause}"))
            })?;
            if probe.version != version {
                return refuse(&shown, probe.version);
            }
        }
        let older = leader.oldest_router.filter(|oldest| *oldest < version);
        older.map_or(Ok(leader.ledger_version), |oldest| refuse("another router", oldest))
    }
}
