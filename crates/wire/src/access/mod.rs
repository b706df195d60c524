//! Who may call what. Everyone proves who they are with a certificate of the cluster's own
//! authority, whose first name is `NAME.ROLE.allot`.

mod authority;

use std::fmt;

use tonic::service::Interceptor;
use tonic::{Request, Status};

pub use self::authority::{Authority, BadName};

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
        f.write_str(&crate::name_of(self))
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

/// Reads the name and role in a certificate. TLS has checked who signed it.
fn with_holder<T, R>(request: &Request<T>, read: impl FnOnce(&str, Role) -> R) -> Option<R> {
    let chain = request.peer_certs()?;
    let certificate = webpki::EndEntityCert::try_from(chain.first()?).ok()?;
    let (name, role) =
        certificate.valid_dns_names().next()?.strip_suffix(".allot")?.split_once('.')?;
    Some(read(name, Role::parse(role)?))
}

/// Who made a call and from where, for the log.
pub fn caller<T>(request: &Request<T>) -> String {
    let name = with_holder(request, |name, _| name.to_owned()).unwrap_or("anonymous".into());
    request.remote_addr().map_or(name.clone(), |address| format!("{name}@{address}"))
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
        match with_holder(&request, |_, role| role) {
            Some(role) if roles.contains(&role) => Ok(request),
            Some(role) => Err(Status::permission_denied(format!(
                "this needs credentials for the role {}, and these are for {role}",
                roles[0]
            ))),
            None => Err(Status::unauthenticated("the certificate names no role")),
        }
    }
}
