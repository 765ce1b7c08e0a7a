"""`access.json`: the posters, operators and HTTP tokens that one folder's workers listen to."""

import re
import secrets
from base64 import urlsafe_b64decode, urlsafe_b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Literal, NamedTuple

import orjson

from bb_mq.crypto import ed25519
from bb_mq.deployment import access_log
from bb_mq.deployment.locks import locked
from bb_mq.deployment.tables import Table
from bb_mq.errors import InputError
from bb_mq.formats.directory import Access, Listed
from bb_mq.formats.files import decode_text, read_text, write_durably
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import check_name

VERSION = 1
Role = Literal["poster", "operator", "token"]
ROLES: tuple[Role, ...] = ("poster", "operator", "token")
_PUBLIC_KEY = re.compile(r"bbmq1-([A-Za-z0-9_-]{92})")
_CHECK_BYTES = 5


class Grant(NamedTuple):
    """`credential` is a public key as `public_key` writes it, or a token's `token_hash`."""

    credential: str
    kinds: frozenset[str] = frozenset()


class Grants:
    """The whole file: for each role, the grants by name."""

    def __init__(self) -> None:
        self.by_role: dict[Role, dict[str, Grant]] = {role: {} for role in ROLES}

    def add(self, role: Role, name: str, grant: Grant) -> None:
        check_name(name)
        if role != "token":
            _split_public_key(grant.credential)
        if name in self.by_role[role]:
            raise InputError(f"the {role} {name} is listed already; revoke it to replace it")
        for other, held in self.by_role[role].items():
            if held.credential == grant.credential:
                raise InputError(f"this key is listed already, as the {role} {other}")
        self.by_role[role][name] = grant

    def limit(self, role: Role, name: str, kinds: frozenset[str]) -> None:
        self.by_role[role][name] = self._find(role, name)._replace(kinds=kinds)

    def revoke(self, role: Role, name: str) -> None:
        self._find(role, name)
        del self.by_role[role][name]

    def _find(self, role: Role, name: str) -> Grant:
        if name not in self.by_role[role]:
            raise InputError(f"no {role} is named {name[:60]!r}; see `bb-mq {role} list`")
        return self.by_role[role][name]

    def save(self, path: Path) -> None:
        fields: dict[str, object] = {"version": VERSION}
        for role, grants in self.by_role.items():
            fields[f"{role}s"] = {
                name: {_credential_field(role): grant.credential}
                | ({} if role == "operator" else {"kinds": sorted(grant.kinds)})
                for name, grant in grants.items()
            }
        option = orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
        write_durably(path, orjson.dumps(fields, option=option), mode=0o600)

    @classmethod
    def parse(cls, text: str, source: object) -> Grants:
        top = Table.from_json(text, source, VERSION, [f"{role}s" for role in ROLES])
        grants = cls()
        for role in ROLES:
            section = top.table(f"{role}s")
            for name in section.names:
                entry = section.table(name, (_credential_field(role), "kinds"))
                kinds = entry.get("kinds", list) or []
                if not all(isinstance(kind, str) for kind in kinds):
                    raise entry.mistake("kinds", "must be a list of kinds")
                grant = Grant(entry.need(_credential_field(role), str), frozenset(kinds))
                try:
                    grants.add(role, name, grant)
                except InputError as error:
                    raise section.mistake(name, f"is wrong: {error}") from None
        return grants


class Snapshot:
    """The file as it was at one moment, in the forms that workers ask for."""

    def __init__(self, grants: Grants) -> None:
        self._by_role = grants.by_role

    @cached_property
    def access(self) -> Access:
        return Access(self._listed("poster"), self._listed("operator"))

    @cached_property
    def kinds_by_token_hash(self) -> dict[str, frozenset[str]]:
        return dict(self._by_role["token"].values())

    def _listed(self, role: Role) -> tuple[Listed, ...]:
        return tuple(
            Listed(name, *_split_public_key(grant.credential), grant.kinds)
            for name, grant in self._by_role[role].items()
        )


class AccessFile:
    def __init__(self, path: Path, log: Path) -> None:
        self.path, self._log = path, log
        self._last: tuple[bytes, Snapshot] | None = None

    def read(self) -> Grants:
        return Grants.parse(read_text(self.path), self.path)

    def snapshot(self) -> Snapshot:
        """The file as it is now.

        Changes are detected by content. Two within one clock tick would have the same modification
        time, and a revocation could be missed.
        """
        try:
            data = self.path.read_bytes()
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror}") from None
        if self._last is None or self._last[0] != data:
            self._last = data, Snapshot(Grants.parse(decode_text(data, self.path), self.path))
        return self._last[1]

    @contextmanager
    def changing(self) -> Iterator[Grants]:
        """Edit the file under a lock. Without it, a simultaneous grant could undo a revocation."""
        with locked(self.path.parent):
            grants = self.read()
            before = {role: dict(each) for role, each in grants.by_role.items()}
            yield grants
            access_log.append(self._log, _changes(before, grants.by_role))
            grants.save(self.path)


def _changes(
    before: dict[Role, dict[str, Grant]], after: dict[Role, dict[str, Grant]]
) -> Iterator[dict[str, object]]:
    for role in ROLES:
        for name in sorted(before[role].keys() | after[role].keys()):
            old, new = before[role].get(name), after[role].get(name)
            if old != new and (grant := new or old):
                verb = "limited" if old and new else "listed" if new else "revoked"
                key = {} if role == "token" else {"key": grant.credential}
                kinds = {} if role == "operator" else {"kinds": sorted(grant.kinds)}
                yield {"message": f"{verb} the {role} {name}", role: name, **key, **kinds}


def public_key(keys: Keys) -> str:
    """Both public keys of a poster or an operator as one word, with a check against typos."""
    both = keys.sign_key + keys.link_key
    return "bbmq1-" + urlsafe_b64encode(both + sha256(both).digest()[:_CHECK_BYTES]).decode()


def new_token() -> str:
    return "bbmq_" + secrets.token_urlsafe(32)


def token_hash(bearer: str) -> str:
    """A token is 256 random bits, so it needs no salt and no slow hash."""
    return sha256(bearer.encode(errors="replace")).hexdigest()


@lru_cache(maxsize=16384)
def _split_public_key(text: str) -> tuple[bytes, bytes]:
    match = _PUBLIC_KEY.fullmatch(text)
    if not match:
        raise InputError("a public key is one word of 98 characters that starts with bbmq1-")
    data = urlsafe_b64decode(match[1])
    both, check = data[:-_CHECK_BYTES], data[-_CHECK_BYTES:]
    if sha256(both).digest()[:_CHECK_BYTES] != check or not ed25519.is_sound_key(both[:32]):
        raise InputError("the public key is mistyped or weak")
    return both[:32], both[32:]


def _credential_field(role: Role) -> str:
    return "sha256" if role == "token" else "key"
