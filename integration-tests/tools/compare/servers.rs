//! The peers' processes, and closed-loop load on them.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tempfile::TempDir;

const TIME: Duration = Duration::from_secs(3);

/// Killed when dropped.
#[derive(Default)]
pub struct Servers(Vec<(Child, TempDir)>);

impl Servers {
    /// Runs a command line in a folder of its own.
    pub fn start(&mut self, line: &str) {
        let (folder, mut words) =
            (tempfile::tempdir().expect("a temporary folder"), line.split_whitespace());
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words).current_dir(&folder).stdout(Stdio::null()).stderr(Stdio::null());
        self.0.push((command.spawn().unwrap_or_else(|error| panic!("{line}: {error}")), folder));
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        for (child, _) in &mut self.0 {
            child.kill().and_then(|()| child.wait()).ok();
        }
    }
}

pub fn free_ports<const N: usize>() -> [u16; N] {
    let listeners = [(); N].map(|()| TcpListener::bind("127.0.0.1:0").expect("a free port"));
    listeners.map(|listener| listener.local_addr().expect("it has an address").port())
}

#[derive(Clone, Copy, Default)]
pub struct Speed {
    pub rate: f64,
    pub median_micros: f64,
}

/// The speed with each number of callers, each of which calls again as soon as it is answered.
pub async fn speeds<const N: usize>(crowds: [usize; N], call: impl AsyncFn()) -> [Speed; N] {
    let mut speeds = [Speed::default(); N];
    for (speed, callers) in speeds.iter_mut().zip(crowds) {
        let began = Instant::now();
        let caller = async || {
            let mut times = Vec::new();
            while began.elapsed() < TIME {
                let start = Instant::now();
                call().await;
                times.push(start.elapsed());
            }
            times
        };
        let mut times =
            (0..callers).map(|_| caller()).collect::<FuturesUnordered<_>>().concat().await;
        speed.rate = times.len() as f64 / began.elapsed().as_secs_f64();
        times.sort_unstable();
        speed.median_micros = times[times.len() / 2].as_secs_f64() * 1e6;
    }
    speeds
}
