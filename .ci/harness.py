"""Runs the release binary for the checks in this folder, and counts what they find."""

import json
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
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

    def run(self, *arguments: str | Path) -> subprocess.CompletedProcess[str]:
        command = [self.binary, "--endpoint", self.endpoint, "--json", *arguments]
        return subprocess.run(command, capture_output=True, text=True, timeout=300, check=False)

    def json(self, *arguments: str | Path) -> Any:
        done = self.run(*arguments)
        if done.returncode != 0:
            raise RuntimeError(f"allot {arguments} failed: {done.stderr}")
        return json.loads(done.stdout)


@contextmanager
def cluster(binary: Path, shards: int = 2, replicas: int = 1) -> Iterator[Allot]:
    """A cluster whose clock stands still, so that no midnight falls into a check."""
    flags = f"--json --listen 127.0.0.1:0 --manual-clock --shards {shards} --replicas {replicas}"
    with subprocess.Popen([binary, "dev", *flags.split()], stdout=subprocess.PIPE) as server:
        try:
            assert server.stdout
            yield Allot(binary, json.loads(server.stdout.readline())["endpoint"])
        finally:
            server.terminate()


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
