//! The versions of the routers that call a replica.

use std::sync::{Arc, Mutex, PoisonError, Weak};

use allot_net::access;
use allot_protocol::version;
use allot_telemetry::Throttle;
use tonic::{Request, Status};

/// The version of a router that is not too old.
pub fn version_of<T>(request: &Request<T>) -> Result<u32, Status> {
    static WARNINGS: Throttle = Throttle::new();
    let header = request.metadata().get(version::HEADER);
    let claimed = header.and_then(|it| it.to_str().ok()?.parse().ok()).unwrap_or(0);
    version::check_peer(claimed).map(|()| claimed).map_err(|cause| {
        if WARNINGS.allows() {
            tracing::warn!(router = access::caller(request), "a router is refused: {cause}");
        }
        Status::failed_precondition(format!("this router is refused: {cause}"))
    })
}

/// The routers that have a session.
#[derive(Default)]
pub struct Sessions(Mutex<Vec<Weak<u32>>>);

impl Sessions {
    /// The session counts for as long as the result is kept.
    pub fn add(&self, version: u32) -> Arc<u32> {
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let session = Arc::new(version);
        all.retain(|other| other.strong_count() > 0);
        all.push(Arc::downgrade(&session));
        session
    }

    pub fn oldest_version(&self) -> Option<u32> {
        let all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        all.iter().filter_map(|session| Some(*session.upgrade()?)).min()
    }
}
