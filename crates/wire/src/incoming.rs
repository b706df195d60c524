//! A listener's connections, kept so few that the process can still open files and call others.

use std::io::{IoSlice, Result};
use std::pin::Pin;
use std::sync::LazyLock;
use std::task::{Context, Poll};
use std::time::Duration;

use futures::Stream;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::{Instant, sleep};
use tonic::transport::server::{Connected, TcpConnectInfo};

/// Callers never get these, or half of the limit if that is less.
const RESERVED_FILES: u64 = 1024;
const MOST_FILES: u64 = 1 << 20;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const WARN_EVERY: Duration = Duration::from_secs(10);

/// A permit for each connection, to any gRPC listener of this process.
static ROOM: LazyLock<Semaphore> = LazyLock::new(|| {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    let [soft, hard] = [current, maximum].map(|it| it.unwrap_or(MOST_FILES).min(MOST_FILES));
    let raise = || setrlimit(Resource::Nofile, Rlimit { current: Some(hard), maximum }).is_ok();
    let files = if soft < hard && raise() { hard } else { soft };
    Semaphore::new((files - RESERVED_FILES.min(files / 2)) as usize)
});

/// The first call raises the process's limit on open files as far as it may.
pub fn incoming(listener: TcpListener) -> impl Stream<Item = Result<Connection>> {
    LazyLock::force(&ROOM);
    futures::stream::unfold((listener, None), |(listener, mut warned)| async move {
        let connection = accept(&listener, &mut warned).await;
        Some((Ok(connection), (listener, warned)))
    })
}

async fn accept(listener: &TcpListener, warned: &mut Option<Instant>) -> Connection {
    let mut warn = |cause: &str| {
        if warned.is_none_or(|at| at.elapsed() >= WARN_EVERY) {
            *warned = Some(Instant::now());
            tracing::warn!("new connections are refused: {cause}");
        }
    };
    loop {
        match listener.accept().await.map(|(stream, _)| (stream, ROOM.try_acquire())) {
            Ok((stream, Ok(_permit))) => {
                // The server's own `tcp_nodelay` would not reach it.
                stream.set_nodelay(true).ok();
                return Connection { stream, _permit };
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

/// Counts as open until it is dropped.
pub struct Connection {
    stream: TcpStream,
    _permit: SemaphorePermit<'static>,
}

impl Connection {
    fn stream(self: Pin<&mut Self>) -> Pin<&mut TcpStream> {
        Pin::new(&mut self.get_mut().stream)
    }
}

impl Connected for Connection {
    type ConnectInfo = TcpConnectInfo;

    fn connect_info(&self) -> TcpConnectInfo {
        self.stream.connect_info()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        into: &mut ReadBuf<'_>,
    ) -> Poll<Result<()>> {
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
