"""Writes a target's first inputs and its dictionary: seed.py TARGET CORPUS DICTIONARY.

The first bytes of each input are those that the target's file in crates/fuzzing describes.
"""

import hashlib
import json
import random
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from unicodedata import normalize

ROOT = Path(__file__).resolve().parent.parent
FIXTURES = ROOT / "integration-tests/fixtures"
DATA = [ROOT / "samples", ROOT / "integration-tests/reference/data"]
# Characters that join, change or hide their neighbours.
MARKS = "\u0301\u0307\u0338\u0345\u034f\u0640\u0e33\u1161\u200d\u3099\ufe0f\u0130\u00b4\u2122'#+&."
# libFuzzer takes no longer word.
WORD_BYTES = 64


def literals(*places: Path) -> list[bytes]:
    """The strings in some Rust code: the words that it looks for, and its tests' inputs."""
    found = set()
    in_folders = [path for place in places for path in place.rglob("*.rs")]
    for path in [*filter(Path.is_file, places), *in_folders]:
        for text in re.findall(rb'(?<!\')"((?:[^"\\]|\\.)*)"', path.read_bytes(), re.DOTALL):
            text = re.sub(rb"\\\n\s*", b"", text)
            found.add(text.replace(rb"\n", b"\n").replace(rb"\t", b"\t").replace(rb"\"", b'"'))
    return sorted(found - {b""})


def stemmers() -> Path:
    command = ["cargo", "metadata", "--format-version=1", "--filter-platform=host-tuple"]
    packages = json.loads(subprocess.check_output(command, cwd=ROOT / "fuzz"))["packages"]
    manifest = next(one["manifest_path"] for one in packages if one["name"] == "frostem")
    return Path(manifest).parent / "src/algorithms"


def text(words: list[bytes]) -> Iterator[bytes]:
    """A stemmer's rare branches are reached by words that are made of its own roots and endings."""
    queries = b"\n".join((ROOT / "samples/queries.txt").read_bytes().splitlines()[:6])
    spelling = (ROOT / "crates/fuzzing/src/spelling.rs").read_text("utf-8")
    names = re.findall(r'^    \((\w+), "', spelling, re.MULTILINE)
    folder, draw = stemmers(), random.Random(0)
    for language, name in enumerate(names):
        stemmer = re.sub(r"\B([A-Z])", r"_\1", name).lower()
        parts = literals(folder / f"{stemmer}_stemmer.rs")
        yield bytes([language]) + queries
        yield bytes([language, *range(0x80, 0xC0)])
        for _ in parts:
            made = (b"".join(draw.choices(parts, k=draw.randint(1, 3))) for _ in range(12))
            yield bytes([language]) + b" ".join(made)
    yield from (bytes([at % len(names)]) + word for at, word in enumerate(words))
    changing = [one for one in map(chr, range(0x20000)) if normalize("NFKC", one) != one]
    for at in range(0, len(changing), 6):
        lines = (f"{one} a{one}1{one}{draw.choice(MARKS)}" for one in changing[at : at + 6])
        yield bytes([at // 6 % len(names)]) + "\n".join(lines).encode()


def files(words: list[bytes]) -> Iterator[bytes]:
    for path in sorted(path for folder in DATA for path in folder.rglob("*.*")):
        content = path.read_bytes()
        yield from (bytes([form, 0, 0]) + content for form in range(3))
        if path.suffix == ".xlsx":
            with zipfile.ZipFile(path) as book:
                names = [name for name in book.namelist() if "theme" not in name]
                parts = [name.encode() + b"\0" + book.read(name) + b"\0" for name in names]
            yield b"\3\0\0" + b"".join(parts)
            yield b"\3\0\0" + b"".join(parts).replace(b'r="B2"', b'r="CQ1048576"')
        elif "keyword" in path.name:
            for other in sorted(path.parent.glob("*campaign*")):
                yield b"\0\0\0" + content + b"\f" + other.read_bytes()
    # The header of Excel's older format, with sectors of 512 bytes.
    older = bytes.fromhex("d0cf11e0a1b11ae1" + "00" * 16 + "3e000300feff09000600")
    yield b"\0\0\0" + older.ljust(2048, b"\0")
    # The fourth flag gives a default budget.
    yield from (b"\0\0\x08" + word for word in words if b"\n" in word)


def configuration() -> Iterator[bytes]:
    paths = [ROOT / "samples/cluster.toml", *(ROOT / "deploy").rglob("cluster*.toml")]
    yield from (b"\0" + path.read_bytes() for path in paths)
    yield from (b"\1", b"\2", b"\2\1\x40\0\0")


def calls() -> Iterator[bytes]:
    """For each method, a request with every field that the OpenAPI description has."""
    api = json.loads((ROOT / "proto/openapi.json").read_bytes())

    def example(schema: dict[str, Any]) -> Any:
        if "$ref" in schema:
            return example(api["components"]["schemas"][schema["$ref"].rsplit("/", 1)[1]])
        if "enum" in schema:
            return schema["enum"][-1]
        if "items" in schema:
            return [example(schema["items"])]
        if schema.get("type") == "object":
            return {name: example(field) for name, field in schema.get("properties", {}).items()}
        return True if schema.get("type") == "boolean" else "1"

    for path, methods in api["paths"].items():
        schema = methods["post"]["requestBody"]["content"]["application/json"]["schema"]
        yield f"{path.rsplit('/', 1)[1]}\n\n{json.dumps(example(schema))}".encode()
    for header in ["content-encoding:gzip", "connect-timeout-ms:900", "origin:http://localhost"]:
        yield f"Allocate\n{header}\n\n{{}}".encode()


def seeds_and_words(target: str) -> tuple[Iterable[bytes], list[bytes]]:
    crates = ROOT / "crates"
    match target:
        case "text":
            words = literals(crates / "auction/src/matching")
            return text(words), words + literals(stemmers()) + [mark.encode() for mark in MARKS]
        case "values":
            words = literals(crates / "protocol", crates / "import/src/cell")
            tokens = [
                word for path in FIXTURES.rglob("*.txt") for word in path.read_bytes().split()
            ]
            return words + tokens + literals(crates / "import/tests"), words
        case "bidder-files" | "query-logs":
            words = literals(crates / "import")
            return files(words), words
        case "configuration":
            return configuration(), literals(crates / "net")
        case "json":
            names = re.findall(rb'"\w+"', (ROOT / "proto/openapi.json").read_bytes())
            return calls(), [*sorted(set(names)), b"null", *literals(crates / "connect")]
        case "backup":
            return [path.read_bytes()[:-32] for path in FIXTURES.rglob("*.allot")], []
        case _:
            return [random.Random(seed).randbytes(1024) for seed in range(64)], []


def main() -> None:
    target, corpus, dictionary = sys.argv[1:]
    seeds, words = seeds_and_words(target)
    for seed in seeds:
        Path(corpus, hashlib.sha1(seed).hexdigest()).write_bytes(seed)
    short = [word for word in [*words, b"\n"] if len(word) <= WORD_BYTES]
    escaped = ("".join(f"\\x{byte:02x}" for byte in word) for word in short)
    Path(dictionary).write_text("".join(f'"{word}"\n' for word in escaped))


if __name__ == "__main__":
    main()
