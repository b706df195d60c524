//! What proves who a caller or a server is.

use std::fmt;
use std::path::Path;

use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity, ServerTlsConfig};

const CERTIFICATE: &str = "-----BEGIN CERTIFICATE-----";

/// A file from `allot certs`: a private key, its certificate, and last the authority's, in PEM.
#[derive(Clone)]
pub struct Credentials {
    identity: Identity,
    authority: Certificate,
}

/// Credentials cannot be read. The message never quotes them.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct BadCredentials(String);

impl Credentials {
    /// The name that every server of a cluster has, whatever its address.
    pub const SERVER_NAME: &str = "server.allot";

    pub fn read(path: impl AsRef<Path>) -> Result<Self, BadCredentials> {
        let path = path.as_ref();
        let text = std::fs::read_to_string(path).map_err(|error| BadCredentials(error.to_string()));
        text.and_then(|text| Self::from_pem(&text))
            .map_err(|cause| BadCredentials(format!("{}: {cause}", path.display())))
    }

    pub fn from_pem(text: &str) -> Result<Self, BadCredentials> {
        let bad = || {
            let parts = "a private key, its certificate and the authority's certificate";
            BadCredentials(format!("credentials need {parts}, as `allot certs` writes them"))
        };
        // An editor may have added a byte-order mark.
        let text = text.trim_start_matches('\u{feff}');
        let (own, authority) = text.split_at(text.rfind(CERTIFICATE).ok_or_else(bad)?);
        let credentials = Self {
            identity: Identity::from_pem(own, own),
            authority: Certificate::from_pem(authority),
        };
        let is_usable =
            Endpoint::from_static("https://localhost").tls_config(credentials.client_tls()).is_ok();
        (own.contains(CERTIFICATE) && is_usable).then_some(credentials).ok_or_else(bad)
    }

    /// For a channel of one's own to a server of the cluster.
    pub fn client_tls(&self) -> ClientTlsConfig {
        let tls = ClientTlsConfig::new().domain_name(Self::SERVER_NAME);
        tls.ca_certificate(self.authority.clone()).identity(self.identity.clone())
    }

    /// For a server that takes only callers with credentials of the same cluster.
    pub fn server_tls(&self) -> ServerTlsConfig {
        ServerTlsConfig::new()
            .client_ca_root(self.authority.clone())
            .identity(self.identity.clone())
    }
}

/// Keeps the key out of logs.
impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
