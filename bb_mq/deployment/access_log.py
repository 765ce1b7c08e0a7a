"""`logs/access.log`: who changed the access list, how and when, as one JSON object a line."""

import os
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path

import orjson

from bb_mq.errors import InputError
from bb_mq.formats.files import sync_file


def append(path: Path, changes: Iterable[dict[str, object]]) -> None:
    """Call this before saving the list. It syncs, so no change is made without its line."""
    now = datetime.now(UTC).isoformat(timespec="milliseconds")
    when = {"time": now, "level": "info", "program": "access", **_author()}
    option = orjson.OPT_APPEND_NEWLINE
    lines = b"".join(orjson.dumps(when | change, option=option) for change in changes)
    try:
        path.parent.mkdir(mode=0o700, exist_ok=True)
        with open(path, "ab", opener=lambda name, flags: os.open(name, flags, 0o600)) as file:
            file.write(lines)
            file.flush()
            sync_file(file.fileno())
    except OSError as error:
        raise InputError(f"nothing was changed: cannot write {path}: {error.strerror}") from None


def _author() -> dict[str, object]:
    """The account that runs this command, and the one that reached it by sudo, if any."""
    import pwd  # Windows lacks it, and readers there import this package.

    try:
        author = pwd.getpwuid(os.getuid()).pw_name
    except KeyError:
        author = f"uid {os.getuid()}"
    sudo_user = os.fsencode(os.environ.get("SUDO_USER", "")).decode(errors="replace")
    return {"author": author} | ({"sudo_user": sudo_user} if sudo_user else {})
