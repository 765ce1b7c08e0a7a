"""The sorts of file that a peer keeps, and the ways to spoil one."""

import itertools
import os
import random
import shutil
import subprocess
from contextlib import contextmanager
from typing import NamedTuple

SORTS = {  # under the peer's folder
    "key": "peer.key",
    "store log": "store/*/*.incr.aof",
    "store base": "store/*/*.base.*",
    "store manifest": "store/*/*.manifest",
    "commit count": "commits",
    "open bodies": "bodies/*.bodies",
    "index head": "index/head",
    "index entries": "index/entries",
    "index run": "index/run-*",
    "checkpoint": "board/checkpoint",
    "period checkpoint": "board/checkpoints/*",
    "newest times": "board/time",
    "period times": "board/times/*",
    "manifest": "board/manifest.json",
    "tile": "board/tile/[0-9]/**/*",
    "bundle": "board/tile/entries/**/*",
    "body file": "board/bodies/*/*",
    "staged head": "board/.staged",
    "evidence": "evidence/*.json",
}
DISKS = "store", "bodies", "index", "board"
FILL = "fill"


def _flip(data, rng):
    at = rng.randrange(len(data))
    return data[:at] + bytes([data[at] ^ 1 << rng.randrange(8)]) + data[at + 1 :]


def _cut(data, rng):
    """Half the time by only a little, as a crash would."""
    return data[: -rng.randint(1, rng.choice([len(data), min(len(data), 600)]))]


def _zero(data, rng):
    return _cut(data.rstrip(b"\0") or data, rng).ljust(len(data), b"\0")


WAYS = {"flip": _flip, "cut": _cut, "zero": _zero, "delete": None}


class Damage(NamedTuple):
    """To fill a disk, `sort` is one of `DISKS`."""

    sort: str
    way: str
    is_running: bool = True
    is_another_down: bool = False

    def __str__(self):
        when = "running" if self.is_running else "stopped"
        return f"{self.way} {self.sort}, {when}{', another down' * self.is_another_down}"


def all_damage(seed, may_fill):
    """Every combination in a seeded order, over and over."""
    kinds = [*itertools.product(SORTS, WAYS), *((disk, FILL) for disk in DISKS if may_fill)]
    every = [Damage(*k, *f) for k in kinds for f in itertools.product([True, False], repeat=2)]
    rng = random.Random(seed)
    while True:
        yield from rng.sample(every, len(every))


def files_of(folder, sort):
    return sorted(
        path for path in folder.glob(SORTS[sort]) if path.is_file() and path.stat().st_size
    )


def spoil(path, way, rng):
    """In place, as a disk does it. Returns what the file held."""
    with path.open("r+b", buffering=0) as file:
        data = file.readall()
        if way == "delete":
            path.unlink()
        elif way == "cut":
            file.truncate(len(_cut(data, rng)))
        else:
            os.pwrite(file.fileno(), WAYS[way](data, rng), 0)
    return data


def _mount(*arguments):
    return subprocess.run(["mount", *map(str, arguments)], capture_output=True).returncode == 0


def can_mount(folder):
    """It takes root, on Linux."""
    with own_disk(folder) as is_mounted:
        return is_mounted


@contextmanager
def own_disk(folder):
    """Put an empty folder on a file system of its own, which can be made full."""
    folder.mkdir(exist_ok=True)
    is_mounted = _mount("-t", "tmpfs", "-o", "size=4g,mode=700", "tmpfs", folder)
    try:
        yield is_mounted
    finally:
        if is_mounted:
            subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder, free_bytes):
    """Shrink the file system to what it holds now, and so much more."""
    for _ in range(100):  # it may be growing
        size_bytes = max(4096, shutil.disk_usage(folder).used + free_bytes)
        if _mount("-o", f"remount,size={size_bytes}", folder):
            return
    raise AssertionError(f"cannot shrink {folder}")


def free(folder):
    assert _mount("-o", "remount,size=4g", folder)
