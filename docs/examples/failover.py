"""Get an ad while a router or a shard is down: failover.py SECRETS QUERY HOST:PORT...

SECRETS is a folder with serve.pem and ca.pem, or - for a cluster that is not secured.
"""

import sys
import time
import uuid
from pathlib import Path

import grpc
from allot.v1 import allocation_pb2 as pb
from allot.v1.allocation_pb2_grpc import AllocationServiceStub

# By default, gRPC waits up to two minutes before it tries a router that was down.
OPTIONS = [("grpc.max_reconnect_backoff_ms", 1000)]
PAUSE_SECONDS = 0.005
# After these, the call has certainly charged nothing.
NOT_CHARGED = ("OVERLOADED", "UNAVAILABLE", "REQUEST_ID_UNAVAILABLE")


def connect(address: str, secrets: Path | None) -> AllocationServiceStub:
    if secrets is None:
        return AllocationServiceStub(grpc.insecure_channel(address, OPTIONS))
    own, authority = (secrets / "serve.pem").read_bytes(), (secrets / "ca.pem").read_bytes()
    credentials = grpc.ssl_channel_credentials(authority, own, own)
    # Every router has this name in its certificate, whatever its address.
    options = [*OPTIONS, ("grpc.default_authority", "server.allot")]
    return AllocationServiceStub(grpc.secure_channel(address, credentials, options))


def reason_of(error: grpc.RpcError) -> str | None:
    """The router's reason, or None if the error is not a router's."""
    for trailer in error.trailing_metadata() or ():
        if trailer.key == "allot-failure":
            return str(trailer.value).removeprefix("FAILURE_REASON_")
    return None


class Allot:
    """Keeps a channel to each router, and stays with the one that last worked."""

    def __init__(self, addresses: list[str], secrets: Path | None) -> None:
        self.routers = [connect(address, secrets) for address in addresses]
        self.current = 0

    def allocate(self, query: str, seconds: float) -> pb.AllocateResponse:
        deadline = time.monotonic() + seconds
        request = pb.AllocateRequest(query=query, request_id=str(uuid.uuid4()))
        in_doubt = False
        while True:
            # A router that hangs must leave time to try another.
            timeout = min(deadline - time.monotonic(), seconds / 2)
            try:
                return self.routers[self.current].Allocate(request, timeout=timeout)
            except grpc.RpcError as error:
                reason = reason_of(error)
                is_wrong = reason in ("INVALID_REQUEST", "REQUEST_ID_REUSED")
                if is_wrong or time.monotonic() >= deadline:
                    raise
            if reason == "REQUEST_ID_UNAVAILABLE" and not in_doubt:
                # The shard that keeps this id is down, and another id may be another shard's.
                request.request_id = str(uuid.uuid4())
                continue
            in_doubt = in_doubt or reason not in NOT_CHARGED
            self.current = (self.current + 1) % len(self.routers)
            time.sleep(PAUSE_SECONDS)


def main(secrets: str, query: str, *addresses: str) -> None:
    allot = Allot(list(addresses), None if secrets == "-" else Path(secrets))
    for ad in allot.allocate(query, seconds=2).placements:
        print(ad.bidder_id, ad.price_micros)


if __name__ == "__main__":
    main(*sys.argv[1:])
