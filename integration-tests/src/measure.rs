//! What the benchmarks share: a loaded cluster, its rate, and what its processes use.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;

use crate::{Processes, run, zone_at_noon};

/// Bidders and a query log, and the `allot` that serves them.
#[derive(Clone)]
pub struct Workload {
    pub binary: PathBuf,
    pub bidders: PathBuf,
    pub queries: PathBuf,
}

impl Workload {
    /// `bidders.csv` and `queries.txt` in a folder.
    pub fn in_folder(binary: &Path, folder: &Path) -> Self {
        let [bidders, queries] = ["bidders.csv", "queries.txt"].map(|name| folder.join(name));
        Self { binary: binary.into(), bidders, queries }
    }

    /// Shards of 3 replicas and one router, not yet started.
    pub fn plan(&self, shards: usize) -> Processes {
        let mut cluster = Processes::unstarted(&self.binary, shards, 3);
        cluster.routers.truncate(1);
        cluster
    }

    /// A new cluster with the bidders.
    pub async fn start(&self, shards: usize) -> Processes {
        let mut cluster = self.plan(shards);
        cluster.start_all().await;
        self.import(&cluster);
        cluster
    }

    pub fn import(&self, cluster: &Processes) {
        let import = ["import", "--time-zone", &zone_at_noon()];
        run(cluster.command().args(import).arg(&self.bidders), b"").ok();
    }

    /// `allot replay` or `allot bench`, with flags, on the queries.
    pub fn command(&self, cluster: &Processes, line: &str) -> Command {
        let mut command = cluster.command();
        command.args(line.split_whitespace()).arg("--json").arg(&self.queries);
        command
    }

    /// Runs [`Workload::command`], and gives its result if that counts.
    pub fn serve(&self, cluster: &Processes, line: &str) -> Value {
        counted(run(&mut self.command(cluster, line), b"").json())
    }

    /// The same, on a new cluster of 2 shards.
    pub async fn run(&self, line: &str) -> Value {
        self.serve(&self.start(2).await, line)
    }
}

/// Refuses a result that took less work than serving ads does.
pub fn counted(result: Value) -> Value {
    let answered = figure(result.get("answered").unwrap_or(&result["queries"]));
    assert!(figure(&result["filled"]) >= 0.9 * answered, "under 90% were filled: {result}");
    assert_eq!(result["partial"], 0, "some answers were partial: {result}");
    result
}

pub fn figure(value: &Value) -> f64 {
    value.as_f64().expect("it is a number")
}

pub fn rate(result: &Value) -> f64 {
    figure(&result["queries_per_second"])
}

/// The median, with the lowest and the highest.
pub fn spread(values: impl IntoIterator<Item = f64>, places: usize) -> String {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(f64::total_cmp);
    let (low, median, high) = (values[0], values[values.len() / 2], values[values.len() - 1]);
    format!("{median:.places$} ({low:.places$} to {high:.places$})")
}

/// These read Linux's `/proc`.
impl Processes {
    fn proc_file(&self, address: &str, name: &str) -> String {
        let path = format!("/proc/{}/{name}", self.pid(address));
        std::fs::read_to_string(path).expect("the process runs")
    }

    /// In user space and the kernel, to a hundredth of a second.
    pub fn cpu_seconds(&self, address: &str) -> f64 {
        let stat = self.proc_file(address, "stat");
        let after_name = stat.rsplit(')').next().unwrap_or_default().split_whitespace();
        after_name.skip(11).take(2).flat_map(str::parse::<f64>).sum::<f64>() / 100.0
    }

    /// The same for each thread, by its id, to a nanosecond.
    pub fn thread_seconds(&self, address: &str) -> Vec<(OsString, f64)> {
        let threads = std::fs::read_dir(format!("/proc/{}/task", self.pid(address)));
        let seconds = |thread: std::fs::DirEntry| {
            let figures = std::fs::read_to_string(thread.path().join("schedstat")).ok()?;
            Some((thread.file_name(), figures.split(' ').next()?.parse::<f64>().ok()? / 1e9))
        };
        threads.expect("the process runs").flatten().filter_map(seconds).collect()
    }

    /// In millions of bytes. `VmRSS` is what it has now, and `VmHWM` the most it has had.
    pub fn memory_mb(&self, address: &str, field: &str) -> f64 {
        memory_mb(self.pid(address), field)
    }

    /// The millions of bytes under a path in a replica's folder.
    pub fn disk_mb(&self, address: &str, part: &str) -> f64 {
        disk_mb(&self.data_dir(address).join(part))
    }
}

/// The millions of bytes in a folder.
pub fn disk_mb(folder: &Path) -> f64 {
    let du = run(Command::new("du").arg("-sk").arg(folder), b"");
    mb_of_kib(du.stdout.split_whitespace().next())
}

/// [`Processes::memory_mb`] for any process.
pub fn memory_mb(pid: u32, field: &str) -> f64 {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).expect("the process runs");
    let line = status.lines().find(|line| line.starts_with(field));
    mb_of_kib(line.and_then(|line| line.split_whitespace().nth(1)))
}

fn mb_of_kib(text: Option<&str>) -> f64 {
    text.and_then(|text| text.parse::<f64>().ok()).expect("a number of KiB") * 1024.0 / 1e6
}
