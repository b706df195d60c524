//! The gRPC settings that every connection shares.

use std::collections::BTreeMap;
use std::error::Error;
use std::sync::Arc;
use std::time::Duration;

use tonic::Status;
use tonic::transport::{Channel, Endpoint, Server};

use crate::access::{CredentialsFile, expiry_warning};
use allot_clock::Clock;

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
    /// Where replicas are that no longer listen at the addresses which they go by.
    pub moved: Arc<BTreeMap<String, String>>,
    pub credentials: Option<CredentialsFile>,
    /// The longest that a message may take, there and back. Every timeout allows for it.
    pub round_trip: Duration,
}

impl Dialer {
    /// Where an address leads.
    pub fn resolve(&self, address: &str) -> String {
        self.moved.get(address).map_or(address, String::as_str).into()
    }

    /// The inverse of [`Dialer::resolve`].
    pub fn original(&self, address: &str) -> String {
        self.moved.iter().find(|(_, now)| *now == address).map_or(address, |it| it.0).into()
    }

    /// That of its credentials.
    pub fn expiry(&self) -> Option<i64> {
        self.credentials.as_ref().map(CredentialsFile::expiry)
    }

    /// Why a call has failed, for an operator.
    pub fn cause_of(&self, error: &(dyn Error + 'static)) -> String {
        let expired = self.expiry().filter(|expiry| *expiry < Clock::system().now());
        if let Some(cause) = expired.and_then(|expiry| expiry_warning("the caller's own", expiry)) {
            return cause;
        }
        let root = std::iter::successors(Some(error), |it| (*it).source()).last().unwrap_or(error);
        let cause = root.downcast_ref().map_or(root.to_string(), |it: &Status| it.message().into());
        // rustls puts the present time into this one, which would make every failure news.
        if cause.contains("certificate expired") {
            return "its certificate has expired; run `allot certs FOLDER --renew`".into();
        }
        cause
    }

    /// A channel that connects on first use, and looks the name up again whenever it reconnects.
    /// `None` if the address is malformed.
    pub fn channel(&self, address: &str) -> Option<Channel> {
        Some(self.endpoint(address)?.connect_lazy())
    }

    pub fn endpoint(&self, address: &str) -> Option<Endpoint> {
        let scheme = if self.credentials.is_some() { "https" } else { "http" };
        let endpoint =
            Endpoint::from_shared(format!("{scheme}://{}", self.resolve(address))).ok()?;
        endpoint.uri().port()?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT + 3 * self.round_trip)
            .http2_keep_alive_interval(KEEP_ALIVE_EVERY)
            .keep_alive_timeout(KEEP_ALIVE_TIMEOUT + self.round_trip)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
        match &self.credentials {
            Some(credentials) => credentials.secure(endpoint),
            None => Some(endpoint),
        }
    }
}

pub fn server() -> Server {
    Server::builder()
        .http2_keepalive_interval(Some(KEEP_ALIVE_EVERY * 10))
        .http2_keepalive_timeout(Some(KEEP_ALIVE_TIMEOUT * 5))
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_concurrent_streams(STREAMS_PER_CONNECTION)
        // Callers with short deadlines cancel often, which must not cost them their connection.
        .http2_max_pending_accept_reset_streams(Some(STREAMS_PER_CONNECTION as usize))
}
