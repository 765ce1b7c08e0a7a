"""A private place for unix sockets, whose paths must stay under 100 bytes.

That is the deployment's `run` folder if its path is short enough. Otherwise `up` makes a temporary
folder with a random name, and the two link to each other. The link is trusted only while that
folder is ours alone and links back, which fails for a copied deployment, and for a folder that
another user made under the same name after a reboot.
"""

import os
import shutil
import stat
import tempfile
from pathlib import Path

MAX_SOCKET_PATH_BYTES = 99
_MAX_NAME_BYTES = len("/supervisor.sock.4194304")  # supervisord first binds with its pid added
_PREFIX = "bb-mq-"
_LINK = "sockets.link"  # has a dot, so it cannot collide with a peer's name


def socket_folder(run: Path) -> Path:
    return _linked(run) or run


def make_socket_folder(run: Path) -> None:
    remove_socket_folder(run)
    if _fits(run):
        return
    temporary = tempfile.gettempdir()
    base = temporary if _fits(Path(temporary, f"{_PREFIX}12345678")) else "/tmp"
    folder = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=base))
    (folder / "run").symlink_to(run)
    (run / _LINK).symlink_to(folder)


def remove_socket_folder(run: Path) -> None:
    if folder := _linked(run):
        shutil.rmtree(folder)
    link = run / _LINK
    # Copying the deployment turned the link into a folder.
    if link.is_dir() and not link.is_symlink():
        shutil.rmtree(link)
    link.unlink(missing_ok=True)
    for stale in run.glob("*.sock*"):
        stale.unlink()


def _fits(folder: Path) -> bool:
    return len(os.fsencode(folder)) + _MAX_NAME_BYTES <= MAX_SOCKET_PATH_BYTES


def _linked(run: Path) -> Path | None:
    try:
        folder = (run / _LINK).readlink()
        info = folder.lstat()
        private = stat.S_ISDIR(info.st_mode) and not info.st_mode & 0o077
        ours = private and info.st_uid == run.stat().st_uid
        return folder if ours and (folder / "run").readlink() == run else None
    except OSError:
        return None
