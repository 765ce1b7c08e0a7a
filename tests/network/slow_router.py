"""`slow_router.py ADDRESS...`: delays and loses IP packets as netem would, which many kernels lack.

It makes the devices tun0, tun1 and so on, one for each address. Each line of its input gives a new
delay in seconds and a new share of packets to lose. Both hold for each direction.
"""

import fcntl
import os
import random
import select
import socket
import struct
import sys
import time
from collections import deque
from contextlib import suppress

_TUNSETIFF, _IFF_TUN, _IFF_NO_PI = 0x400454CA, 0x0001, 0x1000


def new_device(name):
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN | _IFF_NO_PI))
    return device


def route(addresses):
    devices = {socket.inet_aton(each): new_device(f"tun{i}") for i, each in enumerate(addresses)}
    on_the_way, chance, delay_seconds, loss = deque(), random.Random(0), 0, 0
    print("ready", flush=True)
    while True:
        wait_seconds = max(0, on_the_way[0][0] - time.monotonic()) if on_the_way else None
        for source in select.select([sys.stdin, *devices.values()], [], [], wait_seconds)[0]:
            if source is sys.stdin:
                if not (line := sys.stdin.readline()):
                    return
                delay_seconds, loss = map(float, line.split())
                print("set", flush=True)
                continue
            packet = os.read(source, 65536)
            is_ipv4, target = packet[0] >> 4 == 4, devices.get(packet[16:20])
            if is_ipv4 and target and chance.random() >= loss:
                on_the_way.append((time.monotonic() + delay_seconds, target, packet))
        while on_the_way and on_the_way[0][0] <= time.monotonic():
            with suppress(OSError):  # the device is not up
                os.write(*on_the_way.popleft()[1:])


if __name__ == "__main__":
    route(sys.argv[1:])
