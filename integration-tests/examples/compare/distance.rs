//! Latency when every replica is 40 ms away, there and back, from the routers and from its peers.

use std::process::Stdio;
use std::time::Duration;

use allot_testkit::Calls;
use allot_testkit::measure::{Workload, counted, figure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

pub const ROUND_TRIP: Duration = Duration::from_millis(40);
const ROUTERS: usize = 4;

/// For each of `bench`'s flags: the median latency in microseconds at the slowest of the routers,
/// which each get 50 calls a second.
pub async fn medians<const N: usize>(workload: &Workload, flags: [&str; N]) -> [f64; N] {
    let mut cluster = workload.plan(2);
    cluster.routers = (0..ROUTERS).map(|_| Calls::to(&cluster.free_address())).collect();
    let mut routes = Vec::new();
    for replica in cluster.replicas.concat() {
        let (behind, mut server) = (cluster.free_address(), cluster.server(&replica));
        server.args(["--listen", &behind]);
        cluster.spawn_as(&replica, server);
        routes.push((replica, behind));
    }
    let (_running, stopped) = oneshot::channel::<()>();
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.expect("a runtime").block_on(async {
            routes.into_iter().for_each(|(front, behind)| drop(tokio::spawn(proxy(front, behind))));
            stopped.await.ok();
        });
    });
    cluster.start_all().await;
    workload.import(&cluster);

    flags.map(|flags| {
        let benches = cluster.routers.iter().map(|router| {
            let line = format!("bench --rate 50 --seconds 8 --endpoint {} {flags}", router.address);
            workload.command(&cluster, &line).stdout(Stdio::piped()).spawn().expect("it starts")
        });
        let medians = benches.collect::<Vec<_>>().into_iter().map(|bench| {
            let output = bench.wait_with_output().expect("it ends").stdout;
            let result = counted(serde_json::from_slice(&output).expect("it prints JSON"));
            assert_eq!(result["failed"], serde_json::json!({}));
            figure(&result["latency_micros"]["p50"])
        });
        medians.fold(0.0, f64::max)
    })
}

async fn proxy(front: String, behind: String) {
    let listener = TcpListener::bind(front).await.expect("the port is claimed");
    while let Ok((caller, _)) = listener.accept().await {
        let Ok(replica) = TcpStream::connect(&behind).await else { continue };
        let [(from_caller, to_caller), (from_replica, to_replica)] = [caller, replica].map(|it| {
            it.set_nodelay(true).ok();
            it.into_split()
        });
        tokio::spawn(delay(from_caller, to_replica));
        tokio::spawn(delay(from_replica, to_caller));
    }
}

/// The timer is up to a millisecond late, which counts against Allot.
async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf) {
    let (on_the_way, mut arrivals) = mpsc::channel(4096);
    let read = async move {
        let mut bytes = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut bytes).await {
            on_the_way.send((Instant::now() + ROUND_TRIP / 2, bytes[..count].to_vec())).await.ok();
        }
    };
    let write = async move {
        while let Some((due, bytes)) = arrivals.recv().await {
            sleep_until(due).await;
            to.write_all(&bytes).await.ok();
        }
    };
    tokio::join!(read, write);
}
