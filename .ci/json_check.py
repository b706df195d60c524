"""Calls routers by the Connect protocol, with curl, `buf curl` and Python's connectrpc.

json_check.py PATH/TO/allot, with the generated Python client on PYTHONPATH
"""

import gzip
import json
import signal
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from allot.v1.allocation_pb2 import AllocateRequest, AllocateResponse
from connectrpc.client import ConnectClientSync
from connectrpc.compat import google_protobuf_binary_codec, google_protobuf_json_codec
from connectrpc.errors import ConnectError
from connectrpc.method import IdempotencyLevel, MethodInfo, StreamType
from harness import Allot, Secured, Tally, cluster, secured_cluster, wait_for
from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

PROTO = Path(__file__).resolve().parent.parent / "proto"
ALLOCATE = "/allot.v1.AllocationService/Allocate"
ADMIN = "/allot.v1.AdminService/"
JSON = "Content-Type: application/json"
SHOES = {"query": "shoes"}


@dataclass
class Answer:
    version: str
    status: int
    headers: dict[str, list[str]]
    body: Any

    def failure(self) -> tuple[int, str, str]:
        return self.status, self.body.get("code"), self.headers.get("allot-failure", [""])[0]


def curl(url: str, message: object, *flags: str | Path, kind: str = JSON) -> Answer:
    """Bytes are sent as they are. The status is 0 if no answer came."""
    data = message if isinstance(message, bytes) else json.dumps(message).encode()
    facts = "%{stderr}%{http_version} %{http_code} %{header_json}"
    command = ["curl", "-s", "--noproxy", "*", "-m", "60", "-w", facts, "--data-binary", "@-"]
    done = subprocess.run([*command, "-H", kind, *flags, url], input=data, capture_output=True)
    version, status, headers = done.stderr.decode().split(" ", 2)
    return Answer(version, int(status), json.loads(headers), json.loads(done.stdout or "{}"))


def add_bidder(allot: Allot) -> None:
    allot.json("bidder", "add", "Kite", "--daily-budget", "99999", "--bid", "shoes=1")


def spent(allot: Allot) -> int:
    return int(allot.json("bidder", "list")[0]["spent_total_micros"]) // 10**6


def check_curl(allot: Allot, tally: Tally) -> None:
    url = f"http://{allot.endpoint}{ALLOCATE}"
    for flag, version in [("--http1.1", "1.1"), ("--http2-prior-knowledge", "2")]:
        answer = curl(url, {**SHOES, "requestId": "once"}, flag)
        ad = answer.body["placements"][0]
        found = answer.version, ad["bidderId"], ad["priceMicros"]
        tally.expect("curl", found, (version, "Kite", "1000000"))
    tally.expect("a repeated call is charged once", spent(allot), 1)
    reused = curl(url, {"query": "boots", "request_id": "once"}).failure()
    tally.expect("a reused id", reused, (409, "already_exists", "FAILURE_REASON_REQUEST_ID_REUSED"))

    many = {"requests": [SHOES] * 10_000}
    results = curl(url + "Batch", many).body["results"]
    tally.expect("a batch at its limit", (len(results), spent(allot)), (10_000, 10_001))
    misspelt = {"requests": [SHOES] * 9999 + [{"slot": 1}]}
    zipped = ["-H", "Content-Encoding: gzip"]
    for name, answer, status, cause in [
        ("a misspelt field", curl(url, {"qeury": "shoes"}), 400, "qeury"),
        ("one in a list", curl(url, {"candidates": [{"adIt": "a"}]}), 400, "adIt"),
        ("one in a long list", curl(url + "Batch", misspelt), 400, "slot"),
        ("a wrong type", curl(url, {"slots": "two"}), 400, "slots"),
        ("broken JSON", curl(url, b'{"query":'), 400, "JSON"),
        ("too many slots", curl(url, {**SHOES, "slots": 101}), 400, "slots"),
        ("too long a batch", curl(url + "Batch", {"requests": [SHOES] * 10_001}), 400, "10000"),
        ("too large a message", curl(url, gzip.compress(b" " * (33 << 20)), *zipped), 400, "limit"),
        ("a stream", curl(url + "Stream", {}), 501, "gRPC"),
        ("an unknown RPC", curl(url + "s", {}), 404, "openapi.json"),
    ]:  # fmt: skip
        named = cause in answer.body["message"].replace(",", "")
        tally.expect(f"{name} is refused with its cause", (answer.status, named), (status, True))
    tally.expect("nothing refused is charged", spent(allot), 10_001)


def check_other_sites(allot: Allot, tally: Tally) -> None:
    url, before = f"http://{allot.endpoint}{ALLOCATE}", spent(allot)
    origin = ["-H", "Origin: https://shop.example"]
    preflight = ["-X", "OPTIONS", "-H", "Access-Control-Request-Method: POST"]
    for name, answer, status in [
        ("plain text", curl(url, SHOES, kind="Content-Type: text/plain"), 415),
        ("no content type", curl(url, SHOES, kind="Content-Type:"), 415),
        ("gRPC over HTTP/1.1", curl(url, b"", kind="Content-Type: application/grpc"), 415),
        ("a GET", curl(url, SHOES, "-X", "GET"), 405),
        ("another origin", curl(url, SHOES, *origin), 403),
        ("a preflight", curl(url, b"", *origin, *preflight), 403),
        ("another host name", curl(url, SHOES, "-H", "Host: shop.example"), 403),
    ]:
        has_cors = any(it.startswith("access-control") for it in answer.headers)
        tally.expect(f"{name}, and CORS headers", (answer.status, has_cors), (status, False))
    tally.expect("none of them is charged", spent(allot), before)


def check_libraries(allot: Allot, tally: Tally) -> None:
    home = f"http://{allot.endpoint}"
    command = ["buf", "curl", "--protocol", "connect", "--data", json.dumps(SHOES), home + ALLOCATE]
    for flags in [["--schema", str(PROTO)], ["--schema", str(PROTO), "--http2-prior-knowledge"]]:
        body = json.loads(subprocess.check_output([*command, *flags], timeout=60))
        tally.expect("buf curl", body["placements"][0]["bidderId"], "Kite")
    method = MethodInfo(
        name="Allocate",
        service_name="allot.v1.AllocationService",
        input=AllocateRequest,
        output=AllocateResponse,
        idempotency_level=IdempotencyLevel.UNKNOWN,
        stream_type=StreamType.UNARY,
    )
    for codec in [google_protobuf_json_codec(), google_protobuf_binary_codec()]:
        with ConnectClientSync(home, codec=codec, timeout_ms=60_000) as client:
            answer = client.execute_unary(request=AllocateRequest(query="shoes"), method=method)
            tally.expect(f"connectrpc, as {codec.name()}", answer.placements[0].bidder_id, "Kite")
            try:
                client.execute_unary(request=AllocateRequest(query="a", slots=101), method=method)
                refusal = []
            except ConnectError as error:
                refusal = [error.code.value, *(it.type_name for it in error.details)]
            tally.expect("its error", refusal, ["invalid_argument", "allot.v1.Failure"])


def check_openapi(allot: Allot, tally: Tally) -> None:
    home = f"http://{allot.endpoint}"
    description = curl(home + "/openapi.json", b"", "-X", "GET").body
    validate(description)
    published = json.loads((PROTO / "openapi.json").read_text())
    tally.expect("the router serves the published description", description == published, True)
    messages = {ALLOCATE: SHOES, ADMIN + "GetBidder": {"id": "Kite"}}
    answered, wrong = 0, []
    for path, item in description["paths"].items():
        answer, responses = curl(home + path, messages.get(path, {})), item["post"]["responses"]
        error = description["components"]["responses"]["Error"]
        schema = responses.get(str(answer.status), error)["content"]
        whole = {**schema["application/json"]["schema"], "components": description["components"]}
        answered += answer.status == 200
        if answer.body.get("code") == "unimplemented" or not Draft202012Validator(whole).is_valid(
            answer.body
        ):
            wrong.append(path)
    tally.expect("RPCs that do not answer as described", (wrong, answered > 10), ([], True))


def check_secured(secured: Secured, tally: Tally) -> None:
    def call(role: str, path: str, message: object, *flags: str) -> Answer:
        identity: list[str | Path] = ["--cert", secured.secrets / f"{role}.pem"] if role else []
        url = f"https://{secured.admin.endpoint}{path}"
        return curl(url, message, "--cacert", secured.secrets / "ca.pem", *identity, *flags)

    for flag, version in [("--http1.1", "1.1"), ("--http2", "2")]:
        answer = call("serve", ALLOCATE, SHOES, flag)
        tally.expect("over TLS", (answer.version, len(answer.body["placements"])), (version, 1))
    tally.expect("without credentials", call("", ALLOCATE, SHOES).status, 0)
    pause = ADMIN + "PutBidders", {"bidders": [{"id": "Kite", "paused": True}]}
    statuses = [call(role, *pause).status for role in ["serve", "admin"]]
    tally.expect("a change by an ad server and by an operator", statuses, [403, 200])

    def is_logged() -> bool:
        lines = secured.log.read_text().splitlines()
        return any("admin" in it and "paused" in it and "127.0.0.1" in it for it in lines)

    tally.expect("the audit log has it", wait_for(is_logged), True)
    for shard in secured.shards:
        shard.send_signal(signal.SIGSTOP)
    late = call("admin", ADMIN + "ListBidders", {}, "-H", "Connect-Timeout-Ms: 200")
    tally.expect("a deadline", late.failure()[:2], (504, "deadline_exceeded"))


def main(binary: Path) -> None:
    tally = Tally()
    with cluster(binary) as allot:
        add_bidder(allot)
        for check in [check_curl, check_other_sites, check_libraries, check_openapi]:
            check(allot, tally)
    with secured_cluster(binary) as secured:
        add_bidder(secured.admin)
        check_secured(secured, tally)
    tally.finish()


if __name__ == "__main__":
    main(Path(sys.argv[1]).resolve())
