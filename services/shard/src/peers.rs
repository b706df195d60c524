//! How a replica reaches the others of its shard, and which versions it works beside.

use std::time::Duration;

use allot_net::Dialer;
use allot_protocol::version;
use tonic::Status;
use tonic::transport::Channel;

pub struct Peers(pub Dialer);

impl allot_replica::Peers for Peers {
    fn channel(&self, address: &str) -> Option<Channel> {
        self.0.channel(address)
    }

    fn round_trip(&self) -> Duration {
        self.0.round_trip
    }

    fn cause_of(&self, status: &Status) -> String {
        self.0.cause_of(status)
    }

    fn version(&self) -> u32 {
        version::current()
    }

    fn check_version(&self, version: u32) -> Result<(), String> {
        version::check_peer(version)
    }
}
