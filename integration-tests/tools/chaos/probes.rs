//! The probes of `deploy/kubernetes`, run inside the containers as a kubelet runs them.

use std::process::Command;

use allot_testkit::{eventually, run};

use crate::compose::{Compose, ROUTERS};

impl Compose {
    pub async fn until_ready(&self, services: &[&str]) {
        for (service, container) in services.iter().zip(self.containers(services)) {
            until_it_passes("--ready", service, &container).await;
        }
    }

    /// For servers that wait for others, which must be neither restarted nor counted on.
    pub async fn expect_live_but_not_ready(&self, services: &[&str]) {
        for (service, container) in services.iter().zip(self.containers(services)) {
            until_it_passes("--live", service, &container).await;
            assert!(!passes("--ready", service, &container), "{service} is ready too early");
        }
    }
}

async fn until_it_passes(probe: &str, service: &str, container: &str) {
    let what = format!("{service} passes `allot health {probe}`");
    eventually(&what, async || passes(probe, service, container).then_some(())).await;
}

fn passes(probe: &str, service: &str, container: &str) -> bool {
    let mut command = Command::new("docker");
    command.args(["exec", container, "/bin/allot", "health", probe]);
    command.args((!ROUTERS.contains(&service)).then_some("--endpoint=127.0.0.1:7411"));
    tokio::task::block_in_place(|| run(&mut command, b"")).code == Some(0)
}
