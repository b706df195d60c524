//! What goes wrong, and when. Faults overlap, and all are healed at the end.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use allot_api::v1::ChangeMembersRequest;
use allot_protocol::ShardId;
use allot_protocol::pb::move_step::Kind as Step;
use allot_protocol::pb::session_request::Kind as Request;
use allot_protocol::pb::{Command, MoveStep, SessionRequest, command};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout};

use super::client::SimClient;
use super::node::boot;
use super::world::{NetworkFaults, ROUTERS, World, router_name};
use crate::audit::Violation;

pub const DAY: i64 = 24 * 3600;
const YEAR: i64 = 365 * DAY;
/// The third byte of the key of a page of a statement.
const STATEMENT_KIND: u8 = 20;

pub fn millis(world: &World, range: std::ops::Range<u64>) -> Duration {
    Duration::from_millis(world.draw(|random| random.u64(range)))
}

pub async fn inflict(world: &Arc<World>, time: Duration) -> Result<(), Violation> {
    let (began, calm) = (Instant::now(), world.draw(|random| random.u64(400..2000)));
    let (mut faults, mut replacements) = (Vec::new(), BTreeMap::<ShardId, JoinHandle<()>>::new());
    world.state().has_faults = true;
    while began.elapsed() < time {
        world.state().report.faults += 1;
        let (shard, address) = pick_replica(world);
        // One replacement to a shard, so that a restarted router still knows some of its replicas.
        let is_lasting = shard.0 < world.state().lasting_shards;
        if world.draw(|random| random.u8(..10)) == 0
            && is_lasting
            && !replacements.contains_key(&shard)
            && world.state().under_repair.insert(shard)
        {
            replacements.insert(shard, tokio::spawn(replace(Arc::clone(world), shard, address)));
        } else {
            faults.push(tokio::spawn(fault(Arc::clone(world), shard, address)));
        }
        sleep(millis(world, 0..calm)).await;
    }
    world.state().has_faults = false;
    for fault in faults {
        fault.await.expect("a fault does not panic");
    }
    for replacement in replacements.into_values() {
        let done = timeout(Duration::from_secs(120), replacement).await;
        done.map_err(|_| Violation::NoService { doing: "replacing a replica" })?
            .expect("it does not panic");
    }
    Ok(())
}

/// A leader, half the time.
fn pick_replica(world: &World) -> (ShardId, String) {
    let state = &mut *world.state();
    let wants_leader = state.random.bool() && state.hosts.values().any(|host| host.leads);
    let hosts: Vec<_> =
        state.hosts.iter().filter(|(_, host)| host.leads || !wants_leader).collect();
    let (address, host) = hosts[state.random.usize(..hosts.len())];
    (host.shard, address.clone())
}

/// Does one kind of harm, and undoes it after a while.
async fn fault(world: Arc<World>, shard: ShardId, address: String) {
    let (lasting, router) =
        (millis(&world, 50..3000), world.draw(|random| random.usize(..ROUTERS)));
    let peers = world.replicas_of(shard);
    let both_ways = |others: &[String]| {
        let pairs = others
            .iter()
            .flat_map(|it| [(address.clone(), it.clone()), (it.clone(), address.clone())]);
        pairs.collect::<Vec<_>>()
    };
    match world.draw(|random| random.u8(..15)) {
        0 => power_cut(&world, &[address], lasting).await,
        1 => power_cut(&world, &peers, lasting / 2).await,
        2 => {
            let syncs = world.draw(|random| random.u32(..20));
            let disk = world.state().hosts.get(&address).map(|host| host.disk.clone());
            disk.iter().for_each(|disk| disk.fail_after(Some(syncs)));
            sleep(lasting).await;
            disk.iter().for_each(|disk| disk.fail_after(None));
            boot(&world, &address);
        }
        3 => {
            world
                .state()
                .hosts
                .entry(address)
                .and_modify(|host| host.paused_until = Instant::now() + lasting);
            sleep(lasting).await;
        }
        4 => partition(&world, both_ways(&peers), lasting).await,
        5 => {
            let mut links = both_ways(&[peers, (0..ROUTERS).map(router_name).collect()].concat());
            links.retain(|_| world.draw(|random| random.bool()));
            partition(&world, links, lasting).await;
        }
        6 => partition(&world, both_ways(&[router_name(router)]), lasting * 2).await,
        7 => {
            let jitter = millis(&world, 0..300);
            let (loss, duplication) = world.draw(|random| (random.f64() * 0.3, random.f64() * 0.3));
            world.state().network_faults = NetworkFaults { loss, duplication, jitter };
            sleep(lasting).await;
            world.state().network_faults = NetworkFaults::default();
        }
        8 => {
            world.kill_router(router);
            sleep(lasting / 4).await;
            world.start_router(router);
        }
        9 => std::mem::take(&mut world.state().connections).iter().for_each(|it| it.cancel()),
        10 => skew_clock(&world, shard, &address, lasting).await,
        11 => {
            let jump = world.draw(|random| [40, 3600, DAY][random.usize(..3)]);
            world.state().epoch += jump;
        }
        12 => slow_disks(&world, &[address], lasting * 2).await,
        13 => slow_disks(&world, &peers, lasting).await,
        _ => {
            let lead = peers[world.draw(|random| random.usize(..peers.len()))].clone();
            change_members(
                &world,
                router,
                ChangeMembersRequest { lead, ..Default::default() },
                lasting,
            )
            .await;
        }
    }
}

async fn power_cut(world: &Arc<World>, addresses: &[String], lasting: Duration) {
    addresses.iter().for_each(|address| world.crash(address));
    sleep(lasting).await;
    addresses.iter().for_each(|address| boot(world, address));
}

async fn slow_disks(world: &World, addresses: &[String], lasting: Duration) {
    let disk = |address| world.state().hosts.get(address).map(|host| host.disk.clone());
    let disks: Vec<_> = addresses.iter().filter_map(disk).collect();
    disks.iter().for_each(|disk| disk.set_sync_time(millis(world, 5..400)));
    sleep(lasting).await;
    disks.iter().for_each(|disk| disk.set_sync_time(Duration::ZERO));
}

/// If a request is a part of a move or a restore, midnight may pass before it. Gives how long to hold it back
/// for that.
pub fn between_parts(world: &World, request: &SessionRequest) -> Duration {
    let Some(Request::Command(Command { kind: Some(command) })) = &request.kind else {
        return Duration::ZERO;
    };
    let state = &mut *world.state();
    let (number, records) = match command {
        command::Kind::MoveStep(MoveStep { kind: Some(Step::Load(part)) }) => {
            if let Some(the_move) = &part.r#move {
                state.loading.send_replace(the_move.shards());
            }
            (part.number, &part.records)
        }
        command::Kind::Restore(part) => (part.number, &part.records),
        _ => return Duration::ZERO,
    };
    // Few parts begin in the middle of a wallet.
    let splits_wallet =
        records.first().is_some_and(|record| record.key.get(2) == Some(&STATEMENT_KIND));
    if number == 0
        || !state.has_faults
        || state.random.u16(..if splits_wallet { 3 } else { 300 }) > 0
    {
        return Duration::ZERO;
    }
    state.epoch += DAY;
    state.report.midnights_between_parts += 1;
    Duration::from_millis(200)
}

/// A snapshot is on its way. Its receiver may be slow to take it, so that later entries come with
/// it, and may lose power while it writes them.
pub fn during_snapshot(world: &Arc<World>, address: &str) {
    let state = &mut *world.state();
    let (Some(host), true) = (state.hosts.get_mut(address), state.has_faults) else { return };
    if state.random.bool() {
        host.loading_until = Instant::now() + Duration::from_millis(400);
        let (world, address, disk) = (Arc::clone(world), address.to_owned(), host.disk.clone());
        disk.fail_after(Some(50));
        tokio::spawn(async move {
            sleep(Duration::from_millis(500)).await;
            disk.fail_after(None);
            boot(&world, &address);
        });
    }
}

pub async fn partition(world: &World, links: Vec<(String, String)>, lasting: Duration) {
    world.state().blocked.extend(links.clone());
    sleep(lasting).await;
    world.state().blocked.retain(|link| !links.contains(link));
}

/// One clock to a shard at a time, and not again at once: a majority that is wrong is believed.
async fn skew_clock(world: &World, shard: ShardId, address: &str, lasting: Duration) {
    let set = |error| {
        drop(world.state().hosts.entry(address.into()).and_modify(|it| it.clock_error = error))
    };
    if world.state().skewed.insert(shard) {
        set(world.draw(|random| [YEAR, -YEAR, 3600, -20][random.usize(..4)]));
        sleep(lasting).await;
        // Nearly right, while old readings are about, even those of a replica that was replaced.
        set(-1);
        sleep(Duration::from_secs(4)).await;
        set(0);
        world.state().skewed.remove(&shard);
    }
}

/// Loses a replica's disk, or retires its machine, and repairs the shard as an operator would.
async fn replace(world: Arc<World>, shard: ShardId, old: String) {
    let in_place = world.draw(|random| random.bool());
    let new = if in_place { old.clone() } else { format!("s{}-new:1", shard.0) };
    world.add_host(&new, shard);
    boot(&world, &new);
    // The operator may be slow to notice.
    sleep(millis(&world, 0..2000)).await;
    repair(&world, &old, &new).await;
    if !in_place {
        world.crash(&old);
        world.state().hosts.remove(&old);
    }
    world.state().under_repair.remove(&shard);
}

/// Runs `member replace` until it works.
pub async fn repair(world: &Arc<World>, old: &str, new: &str) {
    let request =
        ChangeMembersRequest { add: new.into(), remove: old.into(), ..Default::default() };
    for router in (0..ROUTERS).cycle() {
        if change_members(world, router, request.clone(), Duration::from_secs(20)).await {
            break;
        }
        sleep(Duration::from_millis(300)).await;
    }
    world.state().report.member_changes += 1;
}

pub async fn change_members(
    world: &Arc<World>,
    router: usize,
    request: ChangeMembersRequest,
    time: Duration,
) -> bool {
    let client = SimClient(Arc::clone(world));
    let call = client.call(router, |router| async move { router.change_members(request).await });
    matches!(timeout(time, call).await, Ok(Some(Ok(_))))
}
