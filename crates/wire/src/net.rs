//! The gRPC settings that every connection shares.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use allot_api::Credentials;
use tonic::transport::{Channel, Endpoint, Server};

// Without keep-alives, a partition leaves dead connections in use.
const KEEP_ALIVE_EVERY: Duration = Duration::from_secs(1);
const KEEP_ALIVE_TIMEOUT: Duration = Duration::from_secs(4);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const STREAM_WINDOW_BYTES: u32 = 2 << 20;
/// Room for many stalled streams, so that one that is not read stops no other.
const CONNECTION_WINDOW_BYTES: u32 = 128 << 20;
const STREAMS_PER_CONNECTION: u32 = 4096;

/// Opens channels to addresses.
#[derive(Clone, Debug, Default)]
pub struct Dialer {
    aliases: Arc<HashMap<String, SocketAddr>>,
    credentials: Option<Credentials>,
}

impl Dialer {
    /// Lets replicas keep their names while their ports change from run to run.
    pub fn with_aliases(aliases: HashMap<String, SocketAddr>) -> Self {
        Self { aliases: Arc::new(aliases), credentials: None }
    }

    pub fn new(credentials: Option<Credentials>) -> Self {
        Self { credentials, ..Self::default() }
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.credentials.as_ref()
    }

    /// Where an address leads.
    pub fn resolve(&self, address: &str) -> String {
        self.aliases.get(address).map_or_else(|| address.to_owned(), SocketAddr::to_string)
    }

    /// A channel that connects on first use, and looks the name up again whenever it reconnects.
    /// `None` if the address is malformed.
    pub fn channel(&self, address: &str) -> Option<Channel> {
        Some(self.endpoint(address)?.connect_lazy())
    }

    pub fn endpoint(&self, address: &str) -> Option<Endpoint> {
        let endpoint = allot_api::endpoint(&self.resolve(address), self.credentials())?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(KEEP_ALIVE_EVERY)
            .keep_alive_timeout(KEEP_ALIVE_TIMEOUT)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        Some(endpoint)
    }
}

/// With credentials, it takes only TLS callers that have credentials of the same cluster.
pub fn server(credentials: Option<&Credentials>) -> Server {
    let server = credentials.map_or_else(Server::builder, |credentials| {
        let tls = credentials.server_tls().timeout(KEEP_ALIVE_TIMEOUT);
        Server::builder().tls_config(tls).expect("credentials are checked when they are read")
    });
    server
        .http2_keepalive_interval(Some(KEEP_ALIVE_EVERY * 10))
        .http2_keepalive_timeout(Some(KEEP_ALIVE_TIMEOUT * 5))
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        // Callers with short deadlines cancel often, which must not cost them their connection.
        .http2_max_pending_accept_reset_streams(Some(STREAMS_PER_CONNECTION as usize))
}
