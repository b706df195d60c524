//! The commands, as an operator runs them.

mod awkward;
mod business;
mod commands;
mod files;
mod formats;
mod manual;
mod policies;

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Child, Command, Stdio};

use allot_testkit::{Output, run};
use tempfile::TempDir;

const ALLOT: &str = env!("CARGO_BIN_EXE_allot");

/// `allot dev` on a manual clock, and a folder to work in.
struct Dev {
    server: Child,
    endpoint: String,
    folder: TempDir,
}

impl Dev {
    fn start() -> Self {
        Self::start_in(tempfile::tempdir().unwrap(), &["--shards", "2", "--replicas", "1"])
    }

    fn start_in(folder: TempDir, flags: &[&str]) -> Self {
        let (server, endpoint) = serve(folder.path(), flags);
        Self { server, endpoint, folder }
    }

    fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        std::fs::write(self.folder.path().join(name), content).unwrap();
    }

    fn command(&self) -> Command {
        let mut command = Command::new(ALLOT);
        command.current_dir(self.folder.path()).env("ALLOT_ENDPOINT", &self.endpoint);
        command
    }

    /// Runs a line as a shell would, with `allot` for the binary.
    fn sh(&self, line: &str) -> Output {
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("allot() {{ \"$0\" \"$@\"; }}; {line}"), ALLOT]);
        run(shell.current_dir(self.folder.path()).env("ALLOT_ENDPOINT", &self.endpoint), b"")
    }

    fn import(&self, bidders: &str) {
        run(self.command().args(["import", "-"]), bidders.as_bytes()).ok();
    }

    fn kill(&mut self) {
        self.server.kill().unwrap();
        self.server.wait().unwrap();
    }
}

fn serve(folder: &Path, flags: &[&str]) -> (Child, String) {
    let mut command = Command::new(ALLOT);
    command.args(["dev", "--json", "--listen", "127.0.0.1:0", "--data-dir", "data"]).args(flags);
    command.args(["--manual-clock", "2026-03-01T12:00:00Z"]).current_dir(folder);
    let mut server = command.stdout(Stdio::piped()).spawn().unwrap();
    let mut line = String::new();
    BufReader::new(server.stdout.take().unwrap()).read_line(&mut line).unwrap();
    let endpoint = serde_json::from_str::<serde_json::Value>(&line).unwrap()["endpoint"].clone();
    (server, endpoint.as_str().unwrap().into())
}

impl Drop for Dev {
    fn drop(&mut self) {
        self.kill();
    }
}
