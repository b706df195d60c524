//! Adds, removes and replaces replicas, and moves leadership, while the shard serves.

use std::time::Duration;

use allot_api::v1::{ChangeMembersRequest, ShardStatus};
use allot_protocol::pb::member_change::Kind as Change;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Member, MemberChange, ProbeResponse, command};
use allot_protocol::version;
use futures::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use tonic::Status;

use super::WAIT;
use super::status::probe_all;
use crate::Router;
use crate::link::Link;

/// A new replica may have a large snapshot to load.
const CATCH_UP: Duration = Duration::from_secs(600);
/// How many entries a new leader may be behind.
const LEAD_LAG: u64 = 1000;
const POLL: Duration = Duration::from_millis(100);

impl Router {
    pub async fn change_members(
        &self,
        request: ChangeMembersRequest,
    ) -> Result<ShardStatus, Status> {
        let ChangeMembersRequest { add, remove, lead, accept } = request;
        let [add, remove, lead, accept] =
            [add, remove, lead, accept].map(|it| self.cluster.network.dialer().original(&it));
        let link = match (add.is_empty(), remove.is_empty(), lead.is_empty()) {
            (true, true, true) if !accept.is_empty() => return self.accept(&accept).await,
            _ if !accept.is_empty() => {
                return Err(Status::invalid_argument("accept a shard in a call of its own"));
            }
            (false, _, true) => self.add(&add, &remove).await?,
            (true, false, true) => {
                let (link, member) = self.find_member(&remove).await?;
                self.remove(link, &member).await.map(|()| link)?
            }
            (true, true, false) => {
                let (link, member) = self.find_member(&lead).await?;
                // The shard does not serve while it waits for a successor, so that must be ready.
                let applied = self.leader(link).await?.1.applied_index;
                let is_ready = |it: ProbeResponse| {
                    it.id == member.id && it.applied_index + LEAD_LAG >= applied
                };
                if !member.voter || !link.probe(&member.address).await.is_ok_and(is_ready) {
                    let cause = format!("{lead} is down or still catching up, so it cannot lead");
                    return Err(Status::failed_precondition(cause));
                }
                self.change(link, Change::Lead(member.id), WAIT, |it| it.id == member.id).await?;
                self.command(link.shard, command::Kind::PinLeader(member.id)).await?;
                link
            }
            _ => {
                return Err(Status::invalid_argument(
                    "name a replica to add or remove, or one to lead",
                ));
            }
        };
        Ok(self.shard_status(link).await)
    }

    /// What a replica that need not be a member says of itself, and the link to its shard.
    pub(super) async fn find_replica(
        &self,
        address: &str,
    ) -> Result<(&Link, ProbeResponse), Status> {
        allot_net::check_address(address).map_err(Status::invalid_argument)?;
        let probe = timeout(WAIT, self.cluster.network.probe(address)).await;
        let probe = probe.unwrap_or_else(|_| Err("it does not answer".into()));
        let probe = probe.and_then(|it| version::check_peer(it.version).map(|()| it));
        let probe = probe.map_err(|cause| {
            Status::failed_precondition(format!("no replica answers at {address} ({cause})"))
        })?;
        let link = self.cluster.links().nth(probe.shard as usize).ok_or_else(|| {
            Status::failed_precondition(format!("{address} is of a shard that this cluster lacks"))
        })?;
        Ok((&**link, probe))
    }

    /// Adds a replica, in place of the member at `old` if that is not empty.
    async fn add(&self, address: &str, old: &str) -> Result<&Link, Status> {
        let (link, newcomer) = self.find_replica(address).await?;
        let ProbeResponse { members, ledger_version, .. } = self.leader(link).await?.1;
        version::check_ledger(ledger_version, newcomer.version)
            .map_err(Status::failed_precondition)?;
        let refuse = |cause: &str| Err(Status::failed_precondition(format!("{address} {cause}")));
        match members.iter().find(|member| member.id == newcomer.id) {
            Some(member) if member.address != address => return refuse("goes by another address"),
            None if !newcomer.members.is_empty() => {
                return refuse("has the data of a former member; start it with an empty folder");
            }
            _ => {}
        }
        let others = || members.iter().filter(|member| member.id != newcomer.id);
        let old_member = others().find(|member| member.address == old);
        if others().any(|member| member.address == address) && old != address {
            return refuse("is a member that has lost its data; use `allot member replace`");
        }
        let is_member = members.len() > others().count();
        // A replacement that was interrupted has left the shard larger than the cluster file has it.
        if is_member && old_member.is_some() && members.len() <= link.listed() {
            return refuse(
                "is a member already; to have fewer replicas, use `allot member remove`",
            );
        }
        let is_repeat = old == address || is_member;
        if old_member.is_none() && !old.is_empty() && !is_repeat {
            return Err(Status::not_found(format!("{old} is not a member of {}", link.shard)));
        }

        // The new one comes first, so that no copy is given up early, unless it needs the address.
        if let Some(member) = old_member.filter(|_| old == address) {
            self.remove(link, member).await?;
        }
        let member = Member { id: newcomer.id, address: address.into(), voter: true };
        self.change(link, Change::Add(member.clone()), CATCH_UP, |it| it.members.contains(&member))
            .await?;
        if let Some(member) = old_member.filter(|_| old != address) {
            self.remove(link, member).await?;
        }
        Ok(link)
    }

    async fn remove(&self, link: &Link, member: &Member) -> Result<(), Status> {
        let mut voters = self.leader(link).await?.1.members;
        voters.retain(|other| other.voter && other.id != member.id);
        let runs =
            async |it: &Member| link.probe(&it.address).await.is_ok_and(|probe| probe.id == it.id);
        let running = join_all(voters.iter().map(runs)).await.into_iter().filter(|it| *it).count();
        if running <= voters.len() / 2 {
            return Err(Status::failed_precondition(format!(
                "without {}, {running} of {}'s {} replicas would run, which is no majority",
                member.address,
                link.shard,
                voters.len()
            )));
        }
        let gone = |leader: &ProbeResponse| leader.members.iter().all(|it| it.id != member.id);
        self.change(link, Change::Remove(member.id), WAIT, gone).await
    }

    /// Asks for a change until the leader shows that it is done. Asking twice does no harm.
    async fn change(
        &self,
        link: &Link,
        change: Change,
        wait: Duration,
        done: impl Fn(&ProbeResponse) -> bool,
    ) -> Result<(), Status> {
        let (request, began) =
            (Request::Member(MemberChange { kind: Some(change) }), Instant::now());
        while !done(&self.leader(link).await?.1) {
            if began.elapsed() > wait {
                let message =
                    format!("{} has not finished the change; see `allot status`", link.shard);
                return Err(Status::deadline_exceeded(message));
            }
            link.send(request.clone(), &[]);
            sleep(POLL).await;
        }
        Ok(())
    }

    async fn find_member(&self, address: &str) -> Result<(&Link, Member), Status> {
        let searches = self.cluster.links().map(async |link| {
            let probes = probe_all(link).await.into_iter().flat_map(|(_, probe)| probe);
            let latest = probes.max_by_key(|probe| (probe.leading, probe.applied_index))?;
            Some((&**link, latest.members.into_iter().find(|it| it.address == address)?))
        });
        let found = join_all(searches).await.into_iter().flatten().next();
        found.ok_or_else(|| {
            Status::not_found(format!("{address} is not a member; see `allot status`"))
        })
    }

    /// The leader's address, and what it says of itself.
    pub(super) async fn leader(&self, link: &Link) -> Result<(String, ProbeResponse), Status> {
        timeout(WAIT, link.find_leader(0))
            .await
            .map_err(|_| Status::unavailable(link.unavailable_reason()))
    }
}
