//! `allot dev` with one replica and a clock that the measure drives, so that days pass in minutes.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use allot_api::v1::{SetClockRequest, set_clock_request};
use allot_testkit::Calls;
use allot_testkit::measure::{disk_mb, memory_mb};
use tempfile::TempDir;

pub struct Dev {
    pub router: Calls,
    server: Child,
    folder: TempDir,
}

impl Dev {
    pub fn start(binary: &Path) -> Self {
        let (folder, mut dev) =
            (tempfile::tempdir().expect("a temporary folder"), Command::new(binary));
        dev.args(
            "dev --json --shards 1 --replicas 1 --listen 127.0.0.1:0 --manual-clock --data-dir"
                .split(' '),
        );
        let mut server = dev.arg(folder.path()).stdout(Stdio::piped()).spawn().expect("it starts");
        let line = BufReader::new(server.stdout.take().expect("it is piped")).lines().next();
        let line = line.and_then(Result::ok).unwrap_or_default();
        let started: serde_json::Value = serde_json::from_str(&line).expect("it prints JSON");
        Self {
            router: Calls::to(started["endpoint"].as_str().expect("it has an endpoint")),
            server,
            folder,
        }
    }

    /// Moves the clock on by one of the equal steps that make a day.
    pub async fn pass(&self, step: usize, steps_a_day: usize) {
        let second = |step: usize| (step * 86_400 / steps_a_day) as i64;
        let change =
            Some(set_clock_request::Change::AdvanceSeconds(second(step + 1) - second(step)));
        self.router.admin().set_clock(SetClockRequest { change }).await.expect("the clock moves");
    }

    pub fn memory_mb(&self) -> f64 {
        memory_mb(self.server.id(), "VmRSS")
    }

    pub fn disk_mb(&self) -> f64 {
        disk_mb(self.folder.path())
    }
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.server.kill().and_then(|()| self.server.wait()).ok();
    }
}
