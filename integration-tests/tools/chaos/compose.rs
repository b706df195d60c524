//! The Compose cluster of `deploy/`, under a name and on ports of its own.

use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use allot_testkit::{Calls, eventually, next_version, run};
use tempfile::TempDir;

use crate::squatters;

pub const ROUTERS: [&str; 2] = ["router-a", "router-b"];
pub const SHARDS: [[&str; 3]; 2] =
    [["shard-0a", "shard-0b", "shard-0c"], ["shard-1a", "shard-1b", "shard-1c"]];
/// It runs only while a scenario has added it.
pub const THIRD_SHARD: [&str; 3] = ["shard-2a", "shard-2b", "shard-2c"];
const THIRD_SHARD_FILES: [&str; 4] =
    ["-f", "compose.third-shard.yaml", "-f", "compose.third-shard.chaos.yaml"];

static HAS_PLUGIN: LazyLock<bool> =
    LazyLock::new(|| run(Command::new("docker").args(["compose", "version"]), b"").code == Some(0));

/// Everything that it made is removed when it is dropped.
pub struct Compose {
    pub project: String,
    pub routers: Vec<Calls>,
    ports: [u16; 2],
    pub deploy: PathBuf,
    binary: PathBuf,
    secrets: TempDir,
}

pub fn docker<'a>(arguments: impl IntoIterator<Item = &'a str>) -> String {
    blocking(Command::new("docker").args(arguments)).trim().into()
}

/// The load goes on meanwhile, on other threads.
fn blocking(command: &mut Command) -> String {
    tokio::task::block_in_place(|| run(command, b"").ok())
}

impl Compose {
    pub async fn up(binary: &Path) -> Self {
        let deploy = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../deploy");
        let project = format!("allot-chaos-{}", std::process::id());
        blocking(Command::new(deploy.join("local-image.sh")).arg(binary).arg(&project));
        let free = [(); 2].map(|()| TcpListener::bind("127.0.0.1:0").expect("a free port"));
        let ports = free.map(|listener| listener.local_addr().expect("it has an address").port());
        let secrets = tempfile::tempdir().expect("a temporary folder");
        blocking(Command::new(binary).args(["certs", "--for-containers"]).arg(secrets.path()));
        let admin = secrets.path().join("admin.pem");
        let routers =
            ports.map(|port| Calls::with_credentials(&format!("127.0.0.1:{port}"), Some(&admin)));
        let cluster = Self {
            project,
            routers: routers.into(),
            ports,
            deploy,
            binary: binary.into(),
            secrets,
        };
        cluster.found().await;
        cluster.until_healthy().await;
        cluster
    }

    /// Each shard's last founder has no name until the other servers are waiting for it.
    async fn found(&self) {
        let early = [&ROUTERS[..], &SHARDS[0][1..], &SHARDS[1][..2]].concat();
        self.compose(["up", "--detach"].into_iter().chain(early.iter().copied()));
        self.expect_live_but_not_ready(&early).await;
        self.compose(["up", "--detach", SHARDS[0][0], SHARDS[1][2]]);
    }

    /// Version 2 if it is there, and otherwise version 1.
    fn command(&self) -> Command {
        let has_plugin = *HAS_PLUGIN;
        let mut command = Command::new(if has_plugin { "docker" } else { "docker-compose" });
        command.args(has_plugin.then_some("compose")).args(["-f", "compose.yaml"]);
        self.for_project(command)
    }

    fn for_project(&self, mut command: Command) -> Command {
        command.args(["-p", &self.project, "-f", "compose.chaos.yaml"]).current_dir(&self.deploy);
        command.env("ALLOT_IMAGE", &self.project).env("ALLOT_SECRETS", self.secrets.path());
        command
            .env("ALLOT_PORT_A", self.ports[0].to_string())
            .env("ALLOT_PORT_B", self.ports[1].to_string());
        command
    }

    pub fn compose<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> String {
        blocking(self.command().args(arguments))
    }

    pub fn start_third_shard(&self) {
        self.compose(THIRD_SHARD_FILES.into_iter().chain(["up", "--detach"]).chain(THIRD_SHARD));
    }

    /// Removes replicas' containers and volumes.
    pub fn wipe(&self, services: &[&str]) {
        self.each("rm --force", services);
        let volumes: Vec<_> = services.iter().map(|service| self.named(service)).collect();
        docker(["volume", "rm"].into_iter().chain(volumes.iter().map(String::as_str)));
    }

    /// Follows the manual, to an image that claims the next version.
    pub fn upgrade(&self) {
        let (folder, image) = (tempfile::tempdir().expect("a temporary folder"), self.next_image());
        let allot = folder.path().join("allot");
        std::fs::rename(next_version(&self.binary, folder.path()), &allot).expect("it is there");
        blocking(Command::new(self.deploy.join("local-image.sh")).arg(allot).arg(&image));
        let path =
            format!("{}:{}", folder.path().display(), std::env::var("PATH").unwrap_or_default());
        let mut script = self.for_project(Command::new(self.deploy.join("upgrade.sh")));
        script.env("ALLOT_CREDENTIALS", self.secrets.path().join("admin.pem"));
        blocking(script.env("ALLOT_IMAGE", image).env("PATH", path));
    }

    fn next_image(&self) -> String {
        format!("{}:next", self.project)
    }

    pub fn secrets(&self) -> &Path {
        self.secrets.path()
    }

    /// `allot`, as an operator who talks to the first router.
    pub fn operator(&self) -> Command {
        let mut allot = Command::new(&self.binary);
        allot.env("ALLOT_CREDENTIALS", self.secrets.path().join("admin.pem"));
        allot.env("ALLOT_ENDPOINT", &self.routers[0].address);
        allot
    }

    /// Runs an operator's command.
    pub fn allot<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> String {
        blocking(self.operator().args(arguments))
    }

    pub fn container(&self, service: &str) -> String {
        self.containers(&[service]).swap_remove(0)
    }

    /// In the order of the services.
    pub fn containers(&self, services: &[&str]) -> Vec<String> {
        let project = format!("label=com.docker.compose.project={}", self.project);
        let format = r#"{{.Label "com.docker.compose.service"}} {{.ID}}"#;
        let listed = docker(["ps", "--all", "--filter", &project, "--format", format]);
        let find = |service: &str| {
            let mut pairs = listed.lines().filter_map(|line| line.split_once(' '));
            pairs.find(|it| it.0 == service).expect("the service has a container").1.to_owned()
        };
        services.iter().map(|service| find(service)).collect()
    }

    /// Runs one `docker` verb, with any flags, on several services. `start` keeps their order.
    pub fn each(&self, verb: &str, services: &[&str]) {
        let containers = self.containers(services);
        docker(verb.split(' ').chain(containers.iter().map(String::as_str)));
    }

    pub fn inspect(&self, service: &str, format: &str) -> String {
        docker(["inspect", "--format", format, &self.container(service)])
    }

    /// The full name of one of the project's networks or volumes.
    pub fn named(&self, name: &str) -> String {
        format!("{}_{name}", self.project)
    }

    pub fn services() -> Vec<&'static str> {
        [SHARDS.as_flattened(), &ROUTERS].concat()
    }

    pub async fn until_whole(&self) {
        for router in &self.routers {
            router.until_whole().await;
        }
    }

    async fn until_healthy(&self) {
        self.until_whole().await;
        for service in Self::services() {
            let state = || self.inspect(service, "{{.State.Health.Status}} {{.Config.User}}");
            eventually("the health checks pass", async || {
                (state() == "healthy 65532:65532").then_some(())
            })
            .await;
        }
    }

    /// The service that leads a shard.
    pub async fn leader(&self, shard: usize) -> &'static str {
        let leader = self.routers[0].until_serving().await.swap_remove(shard).leader;
        SHARDS[shard]
            .into_iter()
            .find(|service| leader.starts_with(service))
            .expect("a replica leads")
    }
}

impl Drop for Compose {
    fn drop(&mut self) {
        let compose =
            |arguments: &[&str]| run(self.command().args(THIRD_SHARD_FILES).args(arguments), b"");
        if std::thread::panicking() {
            eprintln!("{}", compose(&["logs", "--no-color", "--tail", "25"]).stdout);
        }
        squatters::remove(self);
        compose(&["unpause"]);
        compose(&["down", "--volumes", "--timeout", "1"]);
        run(Command::new("docker").args(["image", "rm", &self.project, &self.next_image()]), b"");
    }
}
