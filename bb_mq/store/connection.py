"""One connection to a store. No command is ever retried without the caller knowing."""

import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from urllib.parse import urlsplit

import hiredis
import redis
import tenacity
from redis.backoff import NoBackoff
from redis.retry import Retry

from bb_mq.errors import InputError, Unavailable
from bb_mq.store.settings import StoreSettings

Command = Sequence[str | bytes | int]  # its words; or, as `bytes`, what `pack` has made of them

_REPLY_TIMEOUT_SECONDS = 30.0
_DURABLE = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "maxmemory-policy": "noeviction",
}
_IN_CLUSTER = "the store runs in cluster mode; a peer needs one plain server"
_MIN_MAJOR_VERSION = 7
_JOIN_BYTES = _READ_BYTES = 1 << 18


class StoreLost(Unavailable):
    """The store did not confirm a command, which it may or may not have carried out."""


class Declined(StoreLost):
    """The store answered with an error."""


class Connection:
    def __init__(self, settings: StoreSettings, **options: Any) -> None:
        """`options` are for redis-py's connection."""
        self.settings = settings
        if settings.password:
            options["password"] = settings.password
        if settings.url.startswith("rediss:"):
            files = (settings.ca_file, settings.cert_file, settings.key_file)
            names = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
            options |= {name: str(file) for name, file in zip(names, files, strict=True) if file}
            options |= {"ssl_cert_reqs": "required", "ssl_check_hostname": True}
        try:
            url = urlsplit(settings.url)
            if url.scheme != "unix" and not re.fullmatch("/?[0-9]*", url.path):
                raise ValueError("its database is not a number")  # redis-py would use database 0
            pool = redis.ConnectionPool.from_url(
                settings.url,
                protocol=2,
                retry=Retry(NoBackoff(), 0),
                socket_timeout=_REPLY_TIMEOUT_SECONDS,
                socket_connect_timeout=5,
                socket_read_size=_READ_BYTES,
                **options,
            )
            self._redis: Any = pool.make_connection()
        except (ValueError, TypeError) as error:
            raise InputError(f"the store's URL is not usable: {error}") from None
        self._is_open = False

    def open(
        self,
        on_wait: Callable[[BaseException | None], None],
        sleep: Callable[[float], None] = time.sleep,
    ) -> None:
        """Wait for as long as the store is away or loading. `on_wait` may raise to give up."""
        tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(StoreLost),
            wait=tenacity.wait_exponential(multiplier=0.02, max=0.5),
            stop=tenacity.stop_never,
            sleep=sleep,
            before_sleep=lambda state: on_wait(
                state.outcome.exception() if state.outcome else None
            ),
        )(self._open_once)

    def close(self) -> None:
        self._is_open = False
        self._redis.disconnect()

    def run(self, *commands: Command) -> list[Any]:
        """Send the commands together, and return their replies."""
        # Never reconnect silently: a new connection would not be watching the fence.
        if not self._is_open:
            raise StoreLost("the connection to the store is closed")
        try:
            self._redis.send_packed_command(_packed(commands), False)
            replies = [self._redis.read_response() for _ in commands]
            for reply in replies:  # an error inside a transaction comes in the reply to EXEC
                for each in reply if type(reply) is list else ():
                    if isinstance(each, Exception):
                        raise each
        except BaseException as error:
            raise self._closed_by(error) from None
        return replies

    def attempt(self, command: Command) -> Any:
        """The reply, or None if the store declines: hosted ones forbid some commands."""
        if not self._is_open:
            raise StoreLost("the connection to the store is closed")
        try:
            self._redis.send_packed_command(_packed([command]), False)
            return self._redis.read_response()
        except redis.ResponseError:
            return None
        except BaseException as error:
            raise self._closed_by(error) from None

    def info(self, section: str) -> dict[str, str]:
        lines = self.run(["INFO", section])[0].decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def scan(self, *filters: str | bytes) -> Iterator[bytes]:
        """The keys that pass SCAN's `filters`, some perhaps twice."""
        cursor = b""
        while cursor != b"0":
            cursor, keys = self.run(["SCAN", cursor or 0, *filters, "COUNT", 256])[0]
            yield from keys

    def check_durable(self) -> None:
        """What INFO shows counts, also where CONFIG is forbidden and the operator vouches."""
        info, reply = self.info("default"), self.attempt(["CONFIG", "GET", *_DURABLE]) or []
        found = {
            name.decode(): value.decode()
            for name, value in zip(reply[::2], reply[1::2], strict=True)
        }
        if info.get("aof_enabled") == "0":
            found["appendonly"] = "no"
        if policy := info.get("maxmemory_policy"):
            found["maxmemory-policy"] = policy
        for name, needed in _DURABLE.items():
            if found.get(name, needed) != needed:
                raise InputError(
                    f"the store is not durable: its {name} is {found[name]}, and must be {needed}"
                )
        if (hidden := sorted(_DURABLE.keys() - found.keys())) and not self.settings.assume_durable:
            raise InputError(
                f"the store will not show its setting {hidden[0]}, so it may not be durable. If "
                "you know that it syncs every write, set store_assume_durable = true"
            )

    def _open_once(self) -> None:
        self.close()
        self._is_open = True
        with _naming_refusals():
            info = self.info("default")
        version = info.get("redis_version", "0")
        if int(version.partition(".")[0]) < _MIN_MAJOR_VERSION:
            raise InputError(f"the store is Redis {version}; a peer needs 7.0 or later, or Valkey")
        if info.get("cluster_enabled") == "1":
            raise InputError(_IN_CLUSTER)
        if info.get("role", "master") != "master":
            raise InputError("the store is a read-only replica; a peer needs a server of its own")
        self.run(["EXISTS", "bb-mq:identity"])  # unlike INFO, this fails while the store is loading

    def _closed_by(self, error: BaseException) -> BaseException:
        """Close, since a reply may be unread. Returns what to raise."""
        self.close()
        if isinstance(error, redis.AuthenticationError):
            return InputError(f"the store refuses the password: {error}")
        if isinstance(error, redis.ResponseError):
            return Declined(f"the store answers: {str(error).rstrip('.')}")
        if not isinstance(error, redis.RedisError | hiredis.ProtocolError | OSError):
            return error
        if "CERTIFICATE_VERIFY_FAILED" in str(error):
            return InputError(f"the store's TLS certificate is not trusted: {error}")
        return StoreLost(f"the store does not answer: {str(error).rstrip('.')}")


@contextmanager
def _naming_refusals() -> Iterator[None]:
    """For the first command, which also selects the database. Waiting would not help with these."""
    try:
        yield
    except Declined as error:
        said = str(error).lower()
        if "cluster" in said:
            raise InputError(_IN_CLUSTER) from None
        if "db index" in said:
            raise InputError("the store has no database of the number in its URL") from None
        if "'info'" in said:
            raise InputError(
                "the store forbids INFO, which a peer needs to check it and to measure its memory"
            ) from None
        raise


def pack(*words: str | bytes | int) -> bytes:
    """Worth doing once for a command that is sent with every commit."""
    packed: bytes = hiredis.pack_command(words)  # type: ignore[arg-type]
    return packed


def _packed(commands: Sequence[Command]) -> list[bytes]:
    """The commands as bytes to send. Short ones are joined; long ones are not worth copying."""
    parts = [each if isinstance(each, bytes) else pack(*each) for each in commands]
    return [b"".join(parts)] if sum(map(len, parts)) < _JOIN_BYTES else parts
