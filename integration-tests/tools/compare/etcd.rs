//! etcd with three nodes and its defaults, doing plain puts at its leader.

use allot_testkit::{Calls, eventually};
use tonic::transport::Channel;

use crate::servers::{Servers, Speed, free_ports, speeds};

// The few fields of etcd's messages that are needed here.
#[derive(Clone, prost::Message)]
struct Put {
    #[prost(string, tag = "1")]
    key: String,
    #[prost(string, tag = "2")]
    value: String,
}

#[derive(Clone, prost::Message)]
struct Status {
    #[prost(message, tag = "1")]
    header: Option<Header>,
    #[prost(uint64, tag = "4")]
    leader: u64,
}

#[derive(Clone, prost::Message)]
struct Header {
    #[prost(uint64, tag = "2")]
    member: u64,
}

async fn call<Q: prost::Message + 'static, R: prost::Message + Default + 'static>(
    channel: &Channel,
    path: &'static str,
    request: Q,
) -> Option<R> {
    let mut client = tonic::client::Grpc::new(channel.clone());
    client.ready().await.ok()?;
    let path = tonic::codegen::http::uri::PathAndQuery::from_static(path);
    Some(
        client
            .unary(tonic::Request::new(request), path, allot_api::Codec::default())
            .await
            .ok()?
            .into_inner(),
    )
}

pub async fn run<const N: usize>(crowds: [usize; N]) -> [Speed; N] {
    let (mut servers, urls) =
        (Servers::default(), free_ports::<6>().map(|port| format!("http://127.0.0.1:{port}")));
    let (clients, peers) = urls.split_at(3);
    let members: Vec<_> =
        peers.iter().enumerate().map(|(node, peer)| format!("n{node}={peer}")).collect();
    for (node, (client, peer)) in clients.iter().zip(peers).enumerate() {
        servers.start(&format!(
            "etcd --name n{node} --listen-client-urls {client} --advertise-client-urls {client} \
             --listen-peer-urls {peer} --initial-advertise-peer-urls {peer} --initial-cluster {}",
            members.join(",")
        ));
    }
    let mut nodes =
        clients.iter().map(|url| Calls::to(url.trim_start_matches("http://")).channel).cycle();
    let leader = eventually("etcd has a leader", async || {
        let node = nodes.next()?;
        let status: Status = call(&node, "/etcdserverpb.Maintenance/Status", ()).await?;
        (status.header?.member == status.leader).then_some(node)
    })
    .await;
    speeds(crowds, async || {
        let put =
            Put { key: fastrand::u32(..2000).to_string(), value: fastrand::u32(..).to_string() };
        call::<_, ()>(&leader, "/etcdserverpb.KV/Put", put).await.expect("the put is made");
    })
    .await
}
