"""Carrying an organisation's lists, keys and settings over to its folder of the next manifest."""

import json
import re
import tomllib
from collections.abc import Iterator
from typing import Any

from bb_mq.deployment.access import ROLES
from bb_mq.deployment.layout import SETTINGS, Deployment
from bb_mq.deployment.settings import Settings
from bb_mq.errors import InputError
from bb_mq.formats.files import read_text, write_durably
from bb_mq.formats.keys import Keys

# Both folders run at once, so they can share no port, store or bucket.
_NOT_SHARED = re.compile(r"listen|publish_to|store_(url|password|\w+_file|assume_durable)")


def carry_over(old: Deployment, new: Deployment) -> list[str]:
    """Returns what to tell the user. A repeat brings `new` up to date, revocations included."""
    for deployment in (old, new):
        deployment.require_peers()
    if new.manifest.previous != old.manifest:
        raise InputError(f"the manifest in {new.folder} does not succeed the one in {old.folder}")
    if new.manifest.has_taken_over:
        raise InputError(
            f"{new.folder} has the board already, so its own lists count: nothing was changed"
        )
    if len(old.peers) > 1 or len(new.peers) > 1:
        raise InputError("this is for folders of one peer; for a fleet, see `bb-mq replace-peer`")
    _copy_keys(old, new)
    return [*_carry_lists(old, new), *_carry_settings(old, new)]


def _copy_keys(old: Deployment, new: Deployment) -> None:
    for path in filter(
        None, [old.key_file("poster"), old.key_file("operator"), old.web.poster_key]
    ):
        if path.parent != old.folder or not path.exists():
            continue
        keys, copy = Keys.load(path), new.folder / path.name
        if not copy.exists():
            keys.save(copy)
        elif Keys.load(copy) != keys:
            raise InputError(f"{copy} is another key than {path}; bb-mq never overwrites a key")


def _carry_lists(old: Deployment, new: Deployment) -> list[str]:
    carried, notes = old.access_file.read().by_role, []
    with new.access_file.changing() as grants:
        for role in ROLES:
            notes.append(f"{role.capitalize()}s: {', '.join(sorted(carried[role])) or 'none'}")
            if dropped := sorted(grants.by_role[role].keys() - carried[role].keys()):
                notes.append(f"No longer listed, as in the old folder: {', '.join(dropped)}")
        grants.by_role = carried
    return notes


def _carry_settings(old: Deployment, new: Deployment) -> Iterator[str]:
    top = tomllib.loads(read_text(old.folder / SETTINGS))
    web, peer = top.pop("web", {}), top.pop("peers")[old.peers[0].name]
    if (key := old.web.poster_key) and key.parent != old.folder:
        web["poster_key"] = str(key)
    elif key:
        web["poster_key"] = key.name
    path, left = new.folder / SETTINGS, []
    text = read_text(path)
    for table, values in {"": top, "web": web, f"peers.{new.peers[0].name}": peer}.items():
        for name, value in values.items():
            if _can_carry(new, name, value):
                text = _with_setting(text, table, name, value)
            else:
                left.append(f"{table}.{name}")
    draft = path.with_name(f".{SETTINGS}.draft")
    try:
        write_durably(draft, text.encode(), mode=0o600)
        Settings.load(draft, new.manifest)
    except InputError as error:
        raise InputError(f"copy the settings to {path} by hand, since {error}") from None
    finally:
        draft.unlink(missing_ok=True)
    write_durably(path, text.encode(), mode=0o600)
    yield "Settings: carried over" + (f", but for {', '.join(left)}" if left else "")


def _can_carry(new: Deployment, name: str, value: object) -> bool:
    if name == "validators":
        return isinstance(value, int)  # a pool admits only the old peer's key
    if name == "open_posting":
        return bool(new.manifest.rules.rolls) or not value
    return not _NOT_SHARED.fullmatch(name)


def _with_setting(text: str, table: str, name: str, value: Any) -> str:
    """The line takes the place of the setting or of its example, so that the comments stay."""
    line = f"{name} = {json.dumps(value, ensure_ascii=False)}"
    sections = re.split(r"(?m)^(?=\[)", text)
    at = next((i for i, each in enumerate(sections) if each.startswith(f"[{table}]")), 0)
    if table and not at:
        return f"{text}\n[{table}]\n{line}\n"
    section = sections[at]
    found = re.search(rf"(?m)^{name} *=.*", section) or re.search(rf"(?m)^# {name} =.*", section)
    if found:
        sections[at] = section[: found.start()] + line + section[found.end() :]
    else:
        sections[at] = f"{section}\n{line}\n"
    return "".join(sections)
