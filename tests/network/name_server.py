"""`name_server.py ZONE`: DNS on loopback, from a JSON file of names and their addresses.

It reads the file for each query, and never answers for a name that is not in it.
"""

import ipaddress
import json
import select
import socket
import struct
import sys
from pathlib import Path

_HEADER_BYTES = 12
_RECORD_TYPES = {4: 1, 6: 28}  # A and AAAA, by IP version


def answer(query, zone):
    labels, at = [], _HEADER_BYTES
    while length := query[at]:
        labels.append(query[at + 1 : at + 1 + length].decode())
        at += 1 + length
    if (name := ".".join(labels)) not in zone:
        return None
    (wanted,) = struct.unpack_from("!H", query, at + 1)
    records = [
        struct.pack("!HHHIH", 0xC000 | _HEADER_BYTES, wanted, 1, 0, len(each.packed)) + each.packed
        for each in map(ipaddress.ip_address, zone[name])
        if _RECORD_TYPES[each.version] == wanted
    ]
    header = query[:2] + struct.pack("!5H", 0x8180, 1, len(records), 0, 0)
    return header + query[_HEADER_BYTES : at + 5] + b"".join(records)


def serve(zone_file):
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind(("127.0.0.1", 53))
        print("ready", flush=True)
        while sys.stdin not in select.select([sys.stdin, server], [], [])[0]:
            query, asker = server.recvfrom(512)
            if reply := answer(query, json.loads(zone_file.read_text())):
                server.sendto(reply, asker)


if __name__ == "__main__":
    serve(Path(sys.argv[1]))
