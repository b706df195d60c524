//! A cluster in which every replica and router is a process of its own.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Write;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};

use allot_net::ClusterFile;
use allot_protocol::version;
use tempfile::TempDir;

use crate::{Calls, eventually};

/// What a command did.
#[derive(Debug)]
pub struct Output {
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    /// The output of a command that must have worked.
    #[track_caller]
    pub fn ok(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self.stdout
    }

    #[track_caller]
    pub fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok()).expect("the output is JSON")
    }

    #[track_caller]
    pub fn assert_fails(&self, code: i32, cause: &str) {
        assert!(self.code == Some(code) && self.stderr.contains(cause), "{self:?}");
    }
}

/// Runs a command to its end.
pub fn run(command: &mut Command, input: &[u8]) -> Output {
    let piped = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    let mut child = piped.spawn().expect("the command starts");
    // A command may end without reading.
    child.stdin.take().map(|mut stdin| stdin.write_all(input));
    let output = child.wait_with_output().expect("the command ends");
    let [stdout, stderr] =
        [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into());
    Output { code: output.status.code(), stdout, stderr }
}

/// Makes a copy of a binary, with one number changed so that it claims the next version.
pub fn next_version(binary: &Path, folder: &Path) -> PathBuf {
    let claim = |version: u32| format!("allot-program-version:{version:04}");
    let (now, next) = (claim(version::current()), claim(version::current() + 1));
    // Another process writes it, or a child that a test forks meanwhile could hold it open.
    let script = format!("LC_ALL=C sed 's/{now}/{next}/' \"$0\" >\"$1\" && chmod +x \"$1\"");
    let copy = folder.join("next");
    run(Command::new("sh").args(["-c", &script]).args([binary, &copy]), b"").ok();
    copy
}

/// Processes go by their addresses. All are killed when this is dropped.
pub struct Processes {
    /// What servers and commands are started from.
    pub binary: PathBuf,
    pub folder: TempDir,
    /// By shard.
    pub replicas: Vec<Vec<String>>,
    pub routers: Vec<Calls>,
    /// Added to every `allot shard`.
    pub shard_flags: Vec<String>,
    /// Given to every server.
    pub environment: Vec<(&'static str, String)>,
    is_secured: bool,
    running: BTreeMap<String, Child>,
    /// Claims on the ports, so that no other test takes one while its process is down.
    ports: Vec<File>,
}

impl Processes {
    /// Lays a cluster out with two routers, and starts nothing.
    pub fn unstarted(binary: impl Into<PathBuf>, shards: usize, replicas: usize) -> Self {
        let mut cluster = Self {
            binary: binary.into(),
            folder: tempfile::tempdir().expect("a temporary folder"),
            replicas: Vec::new(),
            routers: Vec::new(),
            shard_flags: Vec::new(),
            environment: Vec::new(),
            is_secured: false,
            running: BTreeMap::new(),
            ports: Vec::new(),
        };
        for _ in 0..shards {
            let addresses = (0..replicas).map(|_| cluster.free_address()).collect();
            cluster.replicas.push(addresses);
        }
        cluster.routers = (0..2).map(|_| Calls::to(&cluster.free_address())).collect();
        cluster.write("cluster.toml", ClusterFile::new(cluster.replicas.clone()).to_toml());
        cluster
    }

    pub async fn start(binary: impl Into<PathBuf>, shards: usize, replicas: usize) -> Self {
        let mut cluster = Self::unstarted(binary, shards, replicas);
        cluster.start_all().await;
        cluster
    }

    /// Adds a shard to the cluster file, and starts its replicas.
    pub fn list_another_shard(&mut self) {
        let addresses: Vec<_> = (0..self.replicas[0].len()).map(|_| self.free_address()).collect();
        self.replicas.push(addresses.clone());
        self.list_shards(self.replicas.len());
        addresses.iter().for_each(|address| self.spawn(address));
    }

    /// Writes the cluster file with only the first few shards.
    pub fn list_shards(&self, shards: usize) {
        self.write("cluster.toml", ClusterFile::new(self.replicas[..shards].to_vec()).to_toml());
    }

    /// Kills the last shard's replicas for good.
    pub fn kill_last_shard(&mut self) {
        self.replicas.pop().into_iter().flatten().for_each(|address| self.kill(&address));
    }

    /// Makes credentials in `secrets/`. From now on servers use them, and calls are the operator's.
    pub fn secure(&mut self) {
        self.allot(["certs", "secrets"]).ok();
        let admin = self.path("secrets/admin.pem");
        self.routers
            .iter_mut()
            .for_each(|it| *it = Calls::with_credentials(&it.address, Some(&admin)));
        self.is_secured = true;
    }

    /// Starts whatever is not running, and waits until every router finds the cluster whole.
    pub async fn start_all(&mut self) {
        for address in self.addresses() {
            if !self.running.contains_key(&address) {
                self.spawn(&address);
            }
        }
        for router in &self.routers {
            router.until_whole().await;
        }
    }

    pub fn addresses(&self) -> Vec<String> {
        let routers = self.routers.iter().map(|router| router.address.clone());
        self.replicas.concat().into_iter().chain(routers).collect()
    }

    /// A port below the range that outgoing connections draw from, claimed by a file lock.
    pub fn free_address(&mut self) -> String {
        loop {
            let address = format!("127.0.0.1:{}", fastrand::u16(20_000..32_000));
            let path = std::env::temp_dir().join("allot-test-ports");
            fs::create_dir_all(&path).expect("a folder for claims");
            let claim = File::create(path.join(&address)).expect("a file for the claim");
            if claim.try_lock().is_ok() && TcpListener::bind(&address).is_ok() {
                self.ports.push(claim);
                return address;
            }
        }
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).expect("the file is written");
    }

    pub fn data_dir(&self, address: &str) -> PathBuf {
        self.path(&address.replace(':', "-"))
    }

    /// `allot`, run in the cluster's folder and aimed at its first router.
    pub fn command(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.current_dir(self.folder.path()).env("ALLOT_ENDPOINT", &self.routers[0].address);
        command
    }

    pub fn allot<'a>(&self, arguments: impl IntoIterator<Item = &'a str>) -> Output {
        run(self.command().args(arguments), b"")
    }

    /// The command that runs the server at an address.
    pub fn server(&self, address: &str) -> Command {
        let mut command = self.command();
        match self.replicas.iter().position(|shard| shard.iter().any(|it| it == address)) {
            Some(shard) => command
                .args([
                    "shard",
                    "--advertise",
                    address,
                    "--shard",
                    &shard.to_string(),
                    "--data-dir",
                ])
                .arg(self.data_dir(address))
                .args(&self.shard_flags),
            None => command.args(["router", "--listen", address]),
        };
        if self.is_secured {
            let is_router = self.routers.iter().any(|router| router.address == address);
            command.args([
                "--credentials",
                if is_router { "secrets/router.pem" } else { "secrets/shard.pem" },
            ]);
        }
        command.args(["--cluster", "cluster.toml"]).envs(self.environment.clone());
        command
    }

    pub fn spawn(&mut self, address: &str) {
        self.spawn_as(address, self.server(address));
    }

    pub fn spawn_as(&mut self, address: &str, mut command: Command) {
        let log = File::options().create(true).append(true).open(self.log_path(address));
        let log = log.expect("a log file");
        let child = command.stdout(Stdio::null()).stderr(log).spawn().expect("the server starts");
        assert!(self.running.insert(address.into(), child).is_none(), "{address} was running");
    }

    fn log_path(&self, address: &str) -> PathBuf {
        self.path(&format!("{}.log", address.replace(':', "-")))
    }

    pub fn log(&self, address: &str) -> String {
        fs::read_to_string(self.log_path(address)).unwrap_or_default()
    }

    pub async fn until_it_logs(&self, address: &str, text: &str) {
        let has_it = async || self.log(address).contains(text).then_some(());
        eventually(&format!("{address} logs {text:?}"), has_it).await;
    }

    /// Waits until `allot status` ends with this code, and says something on either stream.
    pub async fn until_status(&self, code: i32, text: &str) {
        let says_it = async || {
            let mut command = self.command();
            let flags = ["status", "--credentials", "secrets/admin.pem"];
            let status = run(command.args(&flags[..if self.is_secured { 3 } else { 1 }]), b"");
            (status.code == Some(code) && (status.stdout + &status.stderr).contains(text))
                .then_some(())
        };
        eventually(&format!("the status has {text:?}"), says_it).await;
    }

    pub fn pid(&self, address: &str) -> u32 {
        self.running[address].id()
    }

    /// `kill -9`.
    pub fn kill(&mut self, address: &str) {
        if let Some(mut child) = self.running.remove(address) {
            child.kill().and_then(|()| child.wait()).expect("the process ends");
        }
    }

    /// Kills all before waiting for any, so that none sees another go.
    pub fn kill_all(&mut self) {
        self.running.values_mut().for_each(|child| drop(child.kill()));
        std::mem::take(&mut self.running).values_mut().for_each(|child| drop(child.wait()));
    }

    /// Sends a signal, such as `TERM` or `STOP`.
    pub fn signal(&self, address: &str, signal: &str) {
        let command = format!("kill -{signal} {}", self.pid(address));
        run(Command::new("sh").args(["-c", &command]), b"").ok();
    }

    pub async fn exit_of(&mut self, address: &str) -> ExitStatus {
        let mut child = self.running.remove(address).expect("the process was started");
        eventually("the process ends", async || child.try_wait().expect("it can be waited for"))
            .await
    }

    pub async fn leader(&self, shard: usize) -> String {
        self.routers[0].until_serving().await.swap_remove(shard).leader
    }

    pub async fn follower(&self, shard: usize) -> String {
        let leader = self.leader(shard).await;
        self.replicas[shard].iter().find(|it| **it != leader).expect("there are several").clone()
    }

    /// A bidder id that starts with `stem` and belongs to a shard.
    pub fn id_on(&self, shard: usize, stem: &str) -> String {
        crate::in_process::id_on(shard, self.replicas.len(), stem)
    }

    /// Copies a folder with all that is in it.
    pub fn copy(from: &Path, to: &Path) {
        run(Command::new("cp").arg("-R").args([from, to]), b"").ok();
    }
}

impl Drop for Processes {
    fn drop(&mut self) {
        self.kill_all();
        if std::thread::panicking() {
            for address in self.addresses() {
                eprintln!("--- {address}\n{}", self.log(&address));
            }
        }
    }
}
