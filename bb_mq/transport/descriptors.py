"""How many file descriptors this process may have. Each connection takes one."""

import errno
import os
import resource
from contextlib import suppress

_WANTED = 65536
_GRANTED_BY_MACOS = 10240  # it refuses more than a ceiling of its own, whatever the hard limit


def allow_more_descriptors() -> None:
    """Raise the soft limit, which is often 1,024. One that is already higher stays."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    for wanted in (_WANTED, _GRANTED_BY_MACOS):
        allowed = wanted if hard == resource.RLIM_INFINITY else min(wanted, hard)
        if soft == resource.RLIM_INFINITY or soft >= allowed:
            return
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (allowed, hard))
            return


def descriptor_limit() -> int:
    soft, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    return _WANTED if soft == resource.RLIM_INFINITY else soft


def is_out_of_descriptors(error: Exception) -> bool:
    """Judged by the text, since the board's readers keep only that of an `OSError`."""
    return any(os.strerror(number) in str(error) for number in (errno.EMFILE, errno.ENFILE))
