//! Containers that take the addresses of stopped servers, so that those come back at new ones.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::process::Command;

use allot_testkit::run;

use crate::compose::{Compose, docker};

/// By network.
type Attached = BTreeMap<String, Ipv4Addr>;

/// Those that some containers had at one time.
pub struct Addresses(Vec<(String, Attached)>);

impl Addresses {
    pub fn of(cluster: &Compose, services: &[&str]) -> Self {
        let containers = cluster.containers(services).into_iter();
        Self(containers.map(|container| (container.clone(), attached(&container))).collect())
    }

    /// Call once the containers have stopped. Docker hands out the lowest free address, so each
    /// network gets squatters until one of them has reached the highest of these.
    pub fn occupy(&self, cluster: &Compose) {
        let mut highest = Attached::new();
        for (network, address) in self.0.iter().flat_map(|(_, attached)| attached) {
            let entry = highest.entry(network.clone()).or_insert(*address);
            *entry = (*entry).max(*address);
        }
        while !highest.is_empty() {
            let networks: Vec<_> = highest.keys().map(String::as_str).collect();
            let taken = attached(&start(cluster, &networks));
            highest.retain(|network, address| taken[network] < *address);
        }
    }

    pub fn assert_all_changed(&self) {
        for (container, before) in &self.0 {
            let now = attached(container);
            let has_changed = before.iter().all(|(network, address)| now[network] != *address);
            assert!(has_changed, "{before:?} to {now:?}");
        }
    }
}

fn attached(container: &str) -> Attached {
    let format =
        "{{range $name, $it := .NetworkSettings.Networks}}{{$name}}={{$it.IPAddress}} {{end}}";
    let listed = docker(["inspect", "--format", format, container]);
    let pairs = listed.split(' ').filter_map(|pair| pair.split_once('='));
    pairs.map(|(network, it)| (network.to_owned(), it.parse().expect("it is running"))).collect()
}

fn label(cluster: &Compose) -> String {
    format!("allot-squatter={}", cluster.project)
}

fn start(cluster: &Compose, networks: &[&str]) -> String {
    let label = label(cluster);
    let create = ["create", "--label", &label, "--network", networks[0], &cluster.project];
    let squatter = docker(create.into_iter().chain(["dev", "--shards", "1", "--replicas", "1"]));
    for &network in &networks[1..] {
        docker(["network", "connect", network, &squatter]);
    }
    docker(["start", &squatter]);
    squatter
}

/// Does not panic if there are none, or if Docker refuses.
pub fn remove(cluster: &Compose) {
    let filter = format!("label={}", label(cluster));
    let listed =
        run(Command::new("docker").args(["ps", "--all", "--quiet", "--filter", &filter]), b"");
    run(Command::new("docker").args(["rm", "--force"]).args(listed.stdout.lines()), b"");
}
