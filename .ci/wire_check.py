"""Holds the encoding of the cluster's own messages to that of a baseline.

wire_check.py BASELINE.binpb CURRENT.binpb

Internal messages may be renamed, which `buf breaking` would take for a change of type. So this
pairs each old message with a new one by where it is used, and compares their fields by number.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

from google.protobuf.descriptor_pb2 import DescriptorProto, FieldDescriptorProto, FileDescriptorSet
from harness import Tally

# Stored messages that have a new name, and that no other message holds. Each name that one has had
# in any baseline leads to its present one.
RENAMED = {".allot.cluster.v1.StoredVerdicts": ".allot.cluster.v1.StoredChargeResults"}


class Schema:
    def __init__(self, path: str) -> None:
        self.messages: dict[str, DescriptorProto] = {}
        self.rpcs: dict[str, tuple[str, str, bool, bool]] = {}
        for file in FileDescriptorSet.FromString(Path(path).read_bytes()).file:
            self.add(f".{file.package}", file.message_type)
            for service in file.service:
                for rpc in service.method:
                    streams = (rpc.client_streaming, rpc.server_streaming)
                    name = f"{file.package}.{service.name}/{rpc.name}"
                    self.rpcs[name] = (rpc.input_type, rpc.output_type, *streams)

    def add(self, scope: str, messages: Iterable[DescriptorProto]) -> None:
        for message in messages:
            self.messages[f"{scope}.{message.name}"] = message
            self.add(f"{scope}.{message.name}", message.nested_type)


def encoding(field: FieldDescriptorProto) -> tuple[object, ...]:
    enum = field.type_name if field.type == field.TYPE_ENUM else None
    return field.type, field.label, field.HasField("oneof_index"), enum


def breaks(old: Schema, new: Schema) -> list[str]:
    found = [f"{name} has changed" for name, rpc in old.rpcs.items() if new.rpcs.get(name) != rpc]
    pairs = [(name, RENAMED.get(name, name)) for name in old.messages]
    pairs = [pair for pair in pairs if pair[1] in new.messages]
    paired = set(pairs)
    while pairs:
        old_name, new_name = pairs.pop()
        message = new.messages[new_name]
        fields = {field.number: field for field in message.field}
        for before in old.messages[old_name].field:
            after = fields.get(before.number)
            if after is None:
                if not any(it.start <= before.number < it.end for it in message.reserved_range):
                    found.append(f"{old_name}.{before.name} is gone, and its number is free")
            elif encoding(after) != encoding(before):
                found.append(f"{old_name}.{before.name} is encoded differently")
            elif before.type == before.TYPE_MESSAGE:
                pair = (before.type_name, after.type_name)
                if pair not in paired:
                    paired.add(pair)
                    pairs.append(pair)
    lost = old.messages.keys() - {name for name, _ in paired}
    return found + [f"{name} is gone" for name in lost if ".Stored" in name]


if __name__ == "__main__":
    tally = Tally()
    tally.expect("breaks of the encoding", breaks(*map(Schema, sys.argv[1:])), [])
    tally.finish()
