//! Puts every replica behind a proxy that delays all that passes.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep_until};

use crate::Processes;

impl Processes {
    /// Starts the replicas a round trip away from routers and from each other. The proxies run for
    /// as long as the result is kept.
    pub fn spawn_far_replicas(&mut self, round_trip: Duration) -> impl Sized + use<> {
        let mut routes = Vec::new();
        for replica in self.replicas.concat() {
            let (behind, mut server) = (self.free_address(), self.server(&replica));
            server.args(["--listen", &behind]);
            self.spawn_as(&replica, server);
            routes.push(proxy(replica, behind, round_trip / 2));
        }
        let (running, stopped) = oneshot::channel::<()>();
        std::thread::spawn(move || {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
            runtime.expect("a runtime").block_on(async {
                routes.into_iter().for_each(|route| drop(tokio::spawn(route)));
                stopped.await.ok();
            });
        });
        running
    }
}

async fn proxy(front: String, behind: String, one_way: Duration) {
    let listener = TcpListener::bind(front).await.expect("the port is claimed");
    while let Ok((caller, _)) = listener.accept().await {
        let Ok(replica) = TcpStream::connect(&behind).await else { continue };
        let [(from_caller, to_caller), (from_replica, to_replica)] = [caller, replica].map(|it| {
            it.set_nodelay(true).ok();
            it.into_split()
        });
        tokio::spawn(delay(from_caller, to_replica, one_way));
        tokio::spawn(delay(from_replica, to_caller, one_way));
    }
}

/// The timer is up to a millisecond late, which counts against Allot.
async fn delay(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, one_way: Duration) {
    let (on_the_way, mut arrivals) = mpsc::channel(4096);
    let read = async move {
        let mut bytes = vec![0; 1 << 16];
        while let Ok(count @ 1..) = from.read(&mut bytes).await {
            on_the_way.send((Instant::now() + one_way, bytes[..count].to_vec())).await.ok();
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
