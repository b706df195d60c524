//! Who may call what. Everyone proves who they are with a certificate of the cluster's own
//! authority, whose first name is `NAME.ROLE.allot`.

mod authority;
mod certificate;
mod credentials_file;

use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use tonic::service::Interceptor;
use tonic::{Request, Status};

pub use self::authority::{Authority, BadName};
pub use self::certificate::{Certificate, expiry_warning, revoked_serials};
pub use self::credentials_file::CredentialsFile;
pub(crate) use self::credentials_file::Loaded;

#[expect(deprecated, reason = "tonic is built with ring, which needs no more than a C compiler")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

/// What a certificate allows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// An ad server: allocates, explains and reports events.
    Serve,
    /// An operator: all that, and administration.
    Admin,
    /// Scores and charges at shards.
    Router,
    /// Speaks Raft.
    Shard,
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&allot_protocol::name_of(self))
    }
}

impl Role {
    fn parse(name: &str) -> Option<Self> {
        match name {
            "serve" => Some(Self::Serve),
            "admin" => Some(Self::Admin),
            "router" => Some(Self::Router),
            "shard" => Some(Self::Shard),
            _ => None,
        }
    }
}

/// The other end of a connection. Every request has it as an extension.
#[derive(Clone, Debug)]
pub struct Peer {
    pub(crate) address: SocketAddr,
    /// TLS has checked who signed it.
    pub(crate) certificate: Option<Arc<Certificate>>,
}

fn holder<T>(request: &Request<T>) -> Option<&(String, Role)> {
    request.extensions().get::<Peer>()?.certificate.as_ref()?.holder.as_ref()
}

/// Who made a call and from where, for the log.
pub fn caller<T>(request: &Request<T>) -> String {
    let name = holder(request).map_or("anonymous", |(name, _)| name);
    request.extensions().get().map_or(name.into(), |it: &Peer| format!("{name}@{}", it.address))
}

/// Lets only some roles through to a service.
#[derive(Clone, Copy, Debug)]
pub struct Gate(Option<&'static [Role]>);

impl Gate {
    /// Open to all on a server that has no credentials.
    pub fn new(is_secured: bool, roles: &'static [Role]) -> Self {
        Self(is_secured.then_some(roles))
    }
}

impl Interceptor for Gate {
    fn call(&mut self, request: Request<()>) -> Result<Request<()>, Status> {
        let Some(roles) = self.0 else { return Ok(request) };
        match holder(&request).map(|(_, role)| *role) {
            Some(role) if roles.contains(&role) => Ok(request),
            Some(role) => Err(Status::permission_denied(format!(
                "this needs credentials for the role {}, and these are for {role}",
                roles[0]
            ))),
            None => Err(Status::unauthenticated("the certificate names no role")),
        }
    }
}
