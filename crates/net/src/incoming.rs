//! A listener's connections, kept so few that the process can still open files and call others.

use std::io::{Error, ErrorKind, IoSlice, Result};
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use futures::{Stream, StreamExt};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, SemaphorePermit, watch};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::server::TlsStream;
use tokio_util::either::Either;
use tonic::transport::server::Connected;

use crate::access::{Certificate, CredentialsFile, Loaded, Peer, expiry_warning};
use allot_telemetry::Throttle;

/// Callers never get these, or half of the limit if that is less.
const RESERVED_FILES: u64 = 1024;
const MOST_FILES: u64 = 1 << 20;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
const LINGER: Duration = Duration::from_secs(1);

/// A permit for each connection, to any gRPC listener of this process.
static ROOM: LazyLock<Semaphore> = LazyLock::new(|| {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let [soft, hard] = [current, maximum].map(|it| it.unwrap_or(MOST_FILES).min(MOST_FILES));
    let raise = || setrlimit(Resource::Nofile, Rlimit { current: Some(hard), maximum }).is_ok();
    let files = if soft < hard && raise() { hard } else { soft };
    Semaphore::new((files - RESERVED_FILES.min(files / 2)) as usize)
});

/// With credentials, it takes only TLS callers that have credentials of the same cluster. The first
/// call raises the process's limit on open files as far as it may.
pub fn incoming(
    listener: TcpListener,
    credentials: Option<CredentialsFile>,
) -> impl Stream<Item = Result<Connection>> {
    LazyLock::force(&ROOM);
    let accepted = futures::stream::unfold(listener, |listener| async move {
        Some((accept(&listener).await, listener))
    });
    let secured = accepted.map(move |it| it.secure(credentials.as_ref().map(|it| it.subscribe())));
    secured.buffer_unordered(MOST_FILES as usize).filter_map(|it| std::future::ready(it.map(Ok)))
}

async fn accept(listener: &TcpListener) -> Connection {
    static WARNINGS: Throttle = Throttle::new();
    let warn = |cause: &str| {
        if WARNINGS.allows() {
            tracing::warn!("new connections are refused: {cause}");
        }
    };
    loop {
        match listener.accept().await.map(|accepted| (accepted, ROOM.try_acquire())) {
            Ok(((stream, address), Ok(_permit))) => {
                // The server's own `tcp_nodelay` would not reach it.
                stream.set_nodelay(true).ok();
                let (stream, peer) = (Either::Left(stream), Peer { address, certificate: None });
                return Connection { stream, peer, credentials: None, _permit };
            }
            // Closing it lets its caller try another server at once.
            Ok((_, Err(_))) => warn("too many are open; raise `ulimit -n`, or use fewer"),
            Err(error) => {
                warn(&error.to_string());
                sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

type Socket = Either<TcpStream, Box<TlsStream<TcpStream>>>;

/// Counts as open until it is dropped.
pub struct Connection {
    stream: Socket,
    peer: Peer,
    credentials: Option<watch::Receiver<Arc<Loaded>>>,
    _permit: SemaphorePermit<'static>,
}

impl Connection {
    /// Shakes hands, if the server has credentials.
    async fn secure(self, credentials: Option<watch::Receiver<Arc<Loaded>>>) -> Option<Self> {
        static REFUSALS: Throttle = Throttle::new();
        static EXPIRIES: Throttle = Throttle::new();
        let Some(loaded) = credentials.as_ref().map(|it| Arc::clone(&it.borrow())) else {
            return Some(self);
        };
        let (Either::Left(stream), address) = (self.stream, self.peer.address) else { return None };
        let handshake = TlsAcceptor::from(loaded.server.clone()).accept(stream).into_fallible();
        let stream = match timeout(HANDSHAKE_TIMEOUT, handshake).await.ok()? {
            Ok(stream) => stream,
            Err((error, mut stream)) => {
                if error.kind() == ErrorKind::InvalidData && REFUSALS.allows() {
                    tracing::warn!(%address, "a TLS connection failed: {error}");
                }
                // Closing with its bytes unread would cost the caller the alert that names the cause.
                let mut sink = tokio::io::sink();
                timeout(LINGER, tokio::io::copy(&mut stream, &mut sink)).await.ok();
                return None;
            }
        };
        let certificate = Certificate::from_der(stream.get_ref().1.peer_certificates()?.first()?)?;
        if let Some((name, _)) = &certificate.holder
            && let Some(warning) = expiry_warning("a caller's", certificate.expiry)
            && EXPIRIES.allows()
        {
            tracing::warn!(caller = name, "{warning}");
        }
        let peer = Peer { address, certificate: Some(certificate.into()) };
        Some(Self {
            stream: Either::Right(stream.into()),
            peer,
            credentials,
            _permit: self._permit,
        })
    }

    /// Ends a connection whose certificate has been revoked since it was made.
    fn check_revocations(&mut self) -> Result<()> {
        if let (Some(credentials), Some(peer)) = (&mut self.credentials, &self.peer.certificate)
            && credentials.has_changed().unwrap_or(false)
            && credentials.borrow_and_update().revoked.contains(&peer.serial)
        {
            credentials.mark_changed();
            return Err(Error::new(ErrorKind::PermissionDenied, "the certificate is revoked"));
        }
        Ok(())
    }

    fn stream(self: Pin<&mut Self>) -> Pin<&mut Socket> {
        Pin::new(&mut self.get_mut().stream)
    }
}

impl Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
        self.check_revocations()?;
        self.stream().poll_read(cx, into)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<Result<usize>> {
        self.stream().poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<Result<usize>> {
        self.stream().poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.stream().poll_flush(cx)
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Result<()>> {
        self.stream().poll_shutdown(cx)
    }
}
