"""One connection to a store. No command is ever retried without the caller knowing.

redis-py connects and logs in. Commands and replies then go straight through hiredis, since a lone
post waits for two commits, and redis-py's layers would add their cost to each reply.
"""

import socket
from collections.abc import Callable, Sequence
from typing import Any

import hiredis
import redis
import tenacity
from redis.backoff import NoBackoff
from redis.retry import Retry

from bb_mq.errors import InputError, Unavailable
from bb_mq.store.settings import StoreSettings

Command = Sequence[str | bytes | int]

_REPLY_TIMEOUT_SECONDS = 30.0
_DURABLE = {
    "appendonly": "yes",
    "appendfsync": "always",
    "no-appendfsync-on-rewrite": "no",
    "maxmemory-policy": "noeviction",
}
_ERRORS = {"NOAUTH": redis.AuthenticationError, "LOADING": redis.BusyLoadingError}
_MIN_MAJOR_VERSION = 7
_JOIN_BYTES = _READ_BYTES = 1 << 18


class StoreLost(Unavailable):
    """The store did not confirm a command, which it may or may not have carried out."""


class _Declined(StoreLost):
    """The store answered with an error."""


class Connection:
    def __init__(self, settings: StoreSettings) -> None:
        self.settings = settings
        options: dict[str, Any] = {"password": settings.password} if settings.password else {}
        if settings.url.startswith("rediss:"):
            files = (settings.ca_file, settings.cert_file, settings.key_file)
            names = ("ssl_ca_certs", "ssl_certfile", "ssl_keyfile")
            options |= {name: str(file) for name, file in zip(names, files, strict=True) if file}
            options |= {"ssl_cert_reqs": "required", "ssl_check_hostname": True}
        try:
            pool = redis.ConnectionPool.from_url(
                settings.url,
                protocol=2,
                retry=Retry(NoBackoff(), 0),
                socket_timeout=_REPLY_TIMEOUT_SECONDS,
                socket_connect_timeout=5,
                **options,
            )
            self._redis: Any = pool.make_connection()
        except (ValueError, TypeError) as error:
            raise InputError(f"the store's URL is not usable: {error}") from None
        self._is_open = False
        self._socket: socket.socket | None = None
        self._reader = hiredis.Reader()
        self._buffer = bytearray(_READ_BYTES)

    def open(self, on_wait: Callable[[BaseException | None], None]) -> None:
        """Wait for as long as the store is away or loading. `on_wait` may raise to give up."""
        for attempt in tenacity.Retrying(
            retry=tenacity.retry_if_exception_type(StoreLost),
            wait=tenacity.wait_exponential(multiplier=0.02, max=0.5),
            stop=tenacity.stop_never,
            before_sleep=lambda state: on_wait(
                state.outcome.exception() if state.outcome else None
            ),
        ):
            with attempt:
                self.close()
                self._is_open = True
                # Unlike PING, EXISTS fails while the store is loading.
                self.run(["PING"], ["EXISTS", "bb-mq:identity"])

    def close(self) -> None:
        self._is_open, self._socket = False, None
        self._redis.disconnect()

    def run(self, *commands: Command) -> list[Any]:
        """Send the commands together, and return their replies."""
        # Never reconnect silently: a new connection would not be watching the fence.
        if not self._is_open:
            raise StoreLost("the connection to the store is closed")
        try:
            return self._exchange(self._socket or self._connect(), commands)
        except redis.AuthenticationError as error:
            self.close()
            raise InputError(f"the store refuses the password: {error}") from None
        except redis.ResponseError as error:
            self.close()
            raise _Declined(f"the store answers: {error}") from None
        except (redis.RedisError, hiredis.ProtocolError, OSError) as error:
            self.close()
            if "CERTIFICATE_VERIFY_FAILED" in str(error):
                raise InputError(f"the store's TLS certificate is not trusted: {error}") from None
            raise StoreLost(f"the store does not answer: {error}") from None
        except BaseException:
            # A reply may be unread, and the next command would take it for its own.
            self.close()
            raise

    def attempt(self, command: Command) -> Any:
        """The reply, or None if the store declines: hosted ones forbid some commands."""
        try:
            return self.run(command)[0]
        except _Declined:
            self._is_open = True
            return None

    def info(self, section: str) -> dict[str, str]:
        lines = self.run(["INFO", section])[0].decode().splitlines()
        return dict(line.split(":", 1) for line in lines if ":" in line)

    def check_durable(self) -> None:
        version = self.info("server").get("redis_version", "0")
        if int(version.partition(".")[0]) < _MIN_MAJOR_VERSION:
            raise InputError(f"the store is Redis {version}; a peer needs 7.0 or later, or Valkey")
        reply = self.attempt(["CONFIG", "GET", *_DURABLE]) or []
        found = {
            name.decode(): value.decode()
            for name, value in zip(reply[::2], reply[1::2], strict=True)
        }
        for name, needed in _DURABLE.items():
            if name not in found and not self.settings.assume_durable:
                raise InputError(
                    f"the store will not show its setting {name}, so it may not be durable. If you "
                    "know that it syncs every write and evicts nothing, set assume_durable = true"
                )
            if found.get(name, needed) != needed:
                raise InputError(
                    f"the store is not durable: its {name} is {found[name]}, and must be {needed}"
                )

    def _connect(self) -> socket.socket:
        self._redis.connect()
        connected: socket.socket = self._redis._sock
        self._socket, self._reader = connected, hiredis.Reader()
        return connected

    def _exchange(self, connected: socket.socket, commands: Sequence[Command]) -> list[Any]:
        for part in _packed(commands):
            connected.sendall(part)
        replies: list[Any] = []
        while len(replies) < len(commands):
            if (reply := self._reader.gets()) is not False:
                replies.append(reply)
                # The reply to EXEC is a list of replies.
                for each in reply if type(reply) is list else (reply,):
                    if type(each) is hiredis.ReplyError:
                        raise _ERRORS.get(str(each).partition(" ")[0], redis.ResponseError)(each)
            elif count := connected.recv_into(self._buffer):
                self._reader.feed(self._buffer, 0, count)  # type: ignore[arg-type]
            else:
                raise ConnectionError("it has closed the connection")
        return replies


def _packed(commands: Sequence[Command]) -> list[bytes]:
    """The commands as bytes to send. Short ones are joined; long ones are not worth copying."""
    parts = [hiredis.pack_command(tuple(command)) for command in commands]  # type: ignore[arg-type]
    return [b"".join(parts)] if sum(map(len, parts)) < _JOIN_BYTES else parts
