//! The floor: tonic answering from memory, with one thread on each side.

use allot_testkit::Calls;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::servers::{Speed, speeds};

pub async fn run<const N: usize>(crowds: [usize; N]) -> [Speed; N] {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.expect("a free port");
    let client = HealthClient::new(
        Calls::to(&listener.local_addr().expect("an address").to_string()).channel,
    );
    let (listener, (_running, stopped)) =
        (listener.into_std().expect("a socket"), tokio::sync::oneshot::channel::<()>());
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        runtime.expect("a runtime").block_on(async {
            let incoming = allot_net::incoming(listener.try_into().expect("a socket"), None);
            let server = allot_net::server().add_service(tonic_health::server::health_reporter().1);
            tokio::spawn(server.serve_with_incoming(incoming));
            stopped.await.ok();
        });
    });
    speeds(crowds, async || {
        client.clone().check(HealthCheckRequest::default()).await.expect("it answers");
    })
    .await
}
