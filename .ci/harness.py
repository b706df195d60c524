"""Runs the release binary for the checks in this folder, and counts what they find."""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

REFERENCE = Path(__file__).resolve().parent.parent / "integration-tests" / "reference"


def public_data(name: str) -> Path | None:
    """The folder of a data set that is not ours to ship. Says so if it is missing."""
    root = os.environ.get("ALLOT_PUBLIC_DATA")
    if root and (Path(root) / name).is_dir():
        return Path(root).resolve() / name
    print(f"skipped: the checks on {name}/, which ALLOT_PUBLIC_DATA does not have", flush=True)
    return None


@dataclass
class Allot:
    binary: Path
    endpoint: str
    credentials: Path | None = None

    def command(self, *arguments: str | Path) -> list[str | Path]:
        secured: list[str | Path] = ["--credentials", self.credentials] if self.credentials else []
        return [self.binary, "--endpoint", self.endpoint, "--json", *secured, *arguments]

    def run(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        command = self.command(*arguments)
        return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)

    @contextmanager
    def serving(self, *arguments: str | Path) -> Iterator[Any]:
        """Runs a command that listens on a free port, and gives what it announces."""
        command = self.command(*arguments, "--listen", "127.0.0.1:0")
        with subprocess.Popen(command, stdout=subprocess.PIPE) as server:
            try:
                assert server.stdout
                yield json.loads(server.stdout.readline())
            finally:
                server.terminate()

    def json(self, *arguments: str | Path) -> Any:
        done = self.run(*arguments)
        if done.returncode != 0:
            raise RuntimeError(f"allot {arguments} failed: {done.stderr}")
        return json.loads(done.stdout)


@contextmanager
def cluster(binary: Path, shards: int = 2, replicas: int = 1) -> Iterator[Allot]:
    """A cluster whose clock stands still, so that no midnight falls into a check."""
    flags = f"--manual-clock --shards {shards} --replicas {replicas}"
    with Allot(binary, "127.0.0.1:0").serving("dev", *flags.split()) as announced:
        yield Allot(binary, announced["endpoint"])


def wait_for(condition: Callable[[], object], seconds: int = 60) -> bool:
    deadline = time.monotonic() + seconds
    while not (holds := bool(condition())) and time.monotonic() < deadline:
        time.sleep(0.05)
    return holds


def free_addresses(count: int) -> list[str]:
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [f"127.0.0.1:{server.getsockname()[1]}" for server in servers]


@dataclass
class Secured:
    admin: Allot
    """It calls the last router."""
    secrets: Path
    log: Path
    shards: list[subprocess.Popen[bytes]]
    routers: dict[str, subprocess.Popen[bytes]]


@contextmanager
def secured_cluster(binary: Path) -> Iterator[Secured]:
    """Two shards of one replica and two routers, each a process with credentials."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        addresses, work = free_addresses(4), Path(folder)
        secrets, file, log = work / "secrets", work / "cluster.toml", work / "log"
        file.write_text("".join(f'[[shard]]\nreplicas = ["{it}"]\n' for it in addresses[:2]))
        admin = Allot(binary, addresses[-1])
        admin.json("certs", secrets)
        # This puts a revocation list into every file, which other TLS libraries must pass over.
        admin.json("certs", secrets, "--revoke", "serve")
        admin.credentials, output = secrets / "admin.pem", stack.enter_context(log.open("a"))

        def serve(role: str, *flags: str | Path) -> subprocess.Popen[bytes]:
            common: list[str | Path] = ["--cluster", file, "--credentials", secrets / f"{role}.pem"]
            server = subprocess.Popen([binary, role, *flags, *common], stderr=output)
            stack.enter_context(server)
            stack.callback(server.kill)
            return server

        shards = [
            serve("shard", "--advertise", it, "--data-dir", work / it) for it in addresses[:2]
        ]
        routers = {it: serve("router", "--listen", it) for it in addresses[2:]}
        wait_for(lambda: admin.run("status").returncode == 0)
        yield Secured(admin, secrets, log, shards, routers)


@dataclass
class Tally:
    passed: int = 0
    failed: int = 0

    def expect(self, name: str, found: object, expected: object) -> None:
        if found == expected:
            self.passed += 1
            print(f"ok    {name}: {found}", flush=True)
        else:
            self.failed += 1
            print(f"WRONG {name}: {found}, expected {expected}", flush=True)

    def finish(self) -> None:
        print(f"{self.passed} passed, {self.failed} failed")
        sys.exit(self.failed > 0)
