"""Ask Allot for an ad, and report a click on it: get_ad.py HOST:PORT QUERY"""

import sys
import uuid

import grpc
from allot.v1 import allocation_pb2 as pb
from allot.v1.allocation_pb2_grpc import AllocationServiceStub


def main(address: str, query: str) -> None:
    with grpc.insecure_channel(address) as channel:
        allot = AllocationServiceStub(channel)
        request = pb.AllocateRequest(query=query, request_id=str(uuid.uuid4()))
        for ad in allot.Allocate(request, timeout=2).placements:
            print(ad.bidder_id, ad.price_micros)
            click = pb.Event(token=ad.token, kind=pb.EVENT_KIND_CLICK)
            answer = allot.ReportEvents(pb.ReportEventsRequest(events=[click]), timeout=2)
            print(pb.EventOutcome.Name(answer.results[0].outcome))


if __name__ == "__main__":
    main(*sys.argv[1:])
