//! A file of credentials that can be replaced while it is in use.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use allot_api::Credentials;
use rustls::client::WebPkiServerVerifier;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig};
use tokio::sync::watch;
use tonic::transport::{ClientTlsConfig, Endpoint, Identity};

use super::certificate::{Certificate, expiry_warning, revoked_serials};
use super::provider;

const READ_EVERY: Duration = Duration::from_secs(1);
const READS_BETWEEN_WARNINGS: u32 = 3600;

/// Clones share it.
#[derive(Clone)]
pub struct CredentialsFile {
    path: PathBuf,
    loaded: watch::Sender<Arc<Loaded>>,
}

/// What the file held when it was last read.
pub(crate) struct Loaded {
    text: String,
    pub server: Arc<ServerConfig>,
    servers_verifier: Arc<WebPkiServerVerifier>,
    identity: Identity,
    pub revoked: Vec<Vec<u8>>,
    expiry: i64,
}

impl CredentialsFile {
    /// The error never quotes the file.
    pub fn read(path: &Path) -> Result<Self, String> {
        let loaded = read_text(path).and_then(Loaded::from_pem);
        let loaded = loaded.map_err(|cause| format!("{}: {cause}", path.display()))?;
        Ok(Self { path: path.into(), loaded: watch::Sender::new(loaded.into()) })
    }

    /// That of its own certificate or of the authority's, whichever is sooner.
    pub fn expiry(&self) -> i64 {
        self.loaded.borrow().expiry
    }

    pub fn role(&self) -> Option<super::Role> {
        Some(Certificate::from_pem(&self.loaded.borrow().text)?.holder?.1)
    }

    pub(crate) fn subscribe(&self) -> watch::Receiver<Arc<Loaded>> {
        self.loaded.subscribe()
    }

    pub(crate) fn secure(&self, endpoint: Endpoint) -> Option<Endpoint> {
        let loaded = Arc::clone(&self.loaded.borrow());
        let tls = ClientTlsConfig::new().domain_name(Credentials::SERVER_NAME);
        let tls = tls.identity(loaded.identity.clone());
        endpoint.tls_config_with_verifier(tls, loaded.servers_verifier.clone()).ok()
    }

    /// Takes in each change to the file, for as long as it is polled. `report` is given the expiry.
    pub async fn follow(self, report: impl Fn(i64)) {
        let mut failures = 0;
        for reads in 0.. {
            report(self.expiry());
            if reads % READS_BETWEEN_WARNINGS == 0
                && let Some(warning) = expiry_warning("this server's", self.expiry())
            {
                tracing::warn!("{warning}");
            }
            tokio::time::sleep(READ_EVERY).await;
            let Err(cause) = self.reload() else {
                failures = 0;
                continue;
            };
            // The first may have met a write half way.
            failures += 1;
            if failures == 2 {
                tracing::warn!(file = ?self.path, "the old credentials stay in use: {cause}");
            }
        }
    }

    fn reload(&self) -> Result<(), String> {
        let text = read_text(&self.path)?;
        if text != self.loaded.borrow().text {
            self.loaded.send_replace(Loaded::from_pem(text)?.into());
            tracing::info!(file = ?self.path, "new credentials are in use");
        }
        Ok(())
    }
}

fn read_text(path: &Path) -> Result<String, String> {
    let bytes = std::fs::read(path).map_err(|error| error.to_string())?;
    // This follows a byte-order mark, which an editor may have added.
    Ok(encoding_rs::UTF_8.decode(&bytes).0.into())
}

impl Loaded {
    fn from_pem(text: String) -> Result<Self, String> {
        Credentials::from_pem(&text).map_err(|error| error.to_string())?;
        Self::parse(text).ok_or("a certificate or the revocation list in it is damaged".into())
    }

    fn parse(text: String) -> Option<Self> {
        let pem = text.as_bytes();
        let mut chain: Vec<_> =
            CertificateDer::pem_slice_iter(pem).collect::<Result<_, _>>().ok()?;
        let expiries = chain.iter().map(|it| Some(Certificate::from_der(it)?.expiry));
        let expiry = expiries.min()??;
        let mut roots = RootCertStore::empty();
        roots.add(chain.pop()?).ok()?;

        let roots = Arc::new(roots);
        let lists = || CertificateRevocationListDer::pem_slice_iter(pem).flatten();
        let callers = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider());
        let servers = WebPkiServerVerifier::builder_with_provider(roots, provider());
        let mut server = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .ok()?
            .with_client_cert_verifier(callers.with_crls(lists()).build().ok()?)
            .with_single_cert(chain, PrivateKeyDer::from_pem_slice(pem).ok()?)
            .ok()?;
        server.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
        Some(Self {
            server: server.into(),
            servers_verifier: servers.with_crls(lists()).build().ok()?,
            identity: Identity::from_pem(pem, pem),
            revoked: revoked_serials(&text)?,
            expiry,
            text,
        })
    }
}

/// Keeps the key out of logs.
impl fmt::Debug for CredentialsFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("CredentialsFile").field("path", &self.path).finish_non_exhaustive()
    }
}
