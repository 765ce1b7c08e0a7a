"""`bb-mq poster`, `operator` and `token`: who may act. A change needs no restart."""

import json
from contextlib import suppress
from pathlib import Path

import click

from bb_mq.cli.options import folder_option
from bb_mq.cli.rules import parse_kinds
from bb_mq.deployment import Deployment
from bb_mq.deployment.access import Grant, Role, new_token, public_key, token_hash
from bb_mq.deployment.create import save_key
from bb_mq.errors import InputError
from bb_mq.formats.directory import PeerSet
from bb_mq.formats.keys import Keys
from bb_mq.formats.manifest import check_name

_name = click.argument("name")
_public = click.argument("public", metavar="PUBLIC_KEY")
_KINDS_HELP = "The kinds that it may post."
_kinds = click.option("--kinds", metavar="KIND,...", help=f"{_KINDS_HELP} [default: all]")
_to = click.option(
    "--to",
    type=click.Path(path_type=Path),
    metavar="FOLDER",
    help="Put the key in this new folder, with the manifest and the addresses.",
)
_AT_EVERY_PEER = " Each organisation keeps its own list, so each must do the same."


@click.group()
def poster() -> None:
    """Make, list, limit and revoke posters, while the fleet runs.

    A poster needs a folder with manifest.json, addresses.json and its own key. Each organisation
    lists the key's public part.

    \b
    Example, at the poster and then at each organisation:
      bb-mq poster new booth-7
      bb-mq poster add booth-7 bbmq1-... --kinds vote,audit
    """


@click.group()
def operator() -> None:
    """Make, list and revoke operators, who may close a period or end the election.

    \b
    Example, at the operator and then at each organisation:
      bb-mq operator new commission
      bb-mq operator add commission bbmq1-...
    """


@click.group()
def token() -> None:
    """Make, list, limit and revoke the bearer tokens of POST /v1/items, while the fleet runs.

    \b
    Example:
      bb-mq token new kiosk-3 --kinds vote
    """


@poster.command("new")
@_name
@_kinds
@_to
@folder_option
def new_poster(name: str, kinds: str | None, to: Path | None, folder: Path) -> None:
    """Make a key, and print its public part. Peers that run from this folder list it at once.

    \b
    Example:
      bb-mq poster new booth-7 --kinds vote,audit --to booth-7
    """
    deployment = Deployment.open(folder)
    allowed = parse_kinds(deployment.manifest.rules, kinds)
    _new_key("poster", deployment, name, allowed, to, limited=kinds is not None)


@operator.command("new")
@_name
@_to
@folder_option
def new_operator(name: str, to: Path | None, folder: Path) -> None:
    """Make a key, and print its public part. Peers that run from this folder list it at once.

    \b
    Example:
      bb-mq operator new commission
    """
    _new_key("operator", Deployment.open(folder), name, frozenset(), to, limited=False)


@token.command("new")
@_name
@_kinds
@folder_option
def new_bearer(name: str, kinds: str | None, folder: Path) -> None:
    """Make a token and print it. Only its hash is kept, so it is shown this once.

    \b
    Example:
      bb-mq token new kiosk-3 --kinds vote
    """
    deployment, bearer = _open_with_peers(folder), new_token()
    allowed = parse_kinds(deployment.manifest.rules, kinds)
    _add("token", deployment, name, Grant(token_hash(bearer), allowed))
    try:
        click.echo(bearer)
    except OSError:
        click.echo(f"Nobody has the token: `bb-mq token revoke {name}`, and try again.", err=True)
        raise
    if deployment.web.poster_key is None:
        click.echo(
            "warning: the web worker is read-only until settings.toml gives it a poster_key.",
            err=True,
        )


@poster.command("add")
@_name
@_public
@_kinds
@folder_option
def add_poster(name: str, public: str, kinds: str | None, folder: Path) -> None:
    """List a poster by the public key that `poster new` printed.

    \b
    Example:
      bb-mq poster add booth-7 bbmq1-... --kinds vote,audit
    """
    deployment = _open_with_peers(folder)
    allowed = parse_kinds(deployment.manifest.rules, kinds)
    _add("poster", deployment, name, Grant(public.strip(), allowed))


@operator.command("add")
@_name
@_public
@folder_option
def add_operator(name: str, public: str, folder: Path) -> None:
    """List an operator by the public key that `operator new` printed.

    \b
    Example:
      bb-mq operator add commission bbmq1-...
    """
    _add("operator", _open_with_peers(folder), name, Grant(public.strip()))


def _help(summary: str, example: str) -> str:
    return f"{summary}\n\n\b\nExample:\n  bb-mq {example}"


def _list_command(role: Role) -> click.Command:
    own = "" if role == "token" else " Where no peer runs, print the folder's own public key."

    @click.command(
        "list", help=_help(f"Show the {role}s that are listed here.{own}", f"{role} list")
    )
    @click.option("--json", "as_json", is_flag=True, help="Print one JSON object a line.")
    @folder_option
    def command(as_json: bool, folder: Path) -> None:
        deployment = Deployment.open(folder)
        if role != "token" and not deployment.peers:
            public = public_key(deployment.own_keys(role))
            click.echo(json.dumps({"key": public}) if as_json else public)
            return
        deployment.require_peers()
        grants = deployment.access_file.read().by_role[role]
        width = max(map(len, grants), default=0)
        for name, grant in sorted(grants.items()):
            key = {} if role == "token" else {"key": grant.credential}
            kinds = {} if role == "operator" else {"kinds": sorted(grant.kinds)}
            cells = [name.ljust(width), *key.values(), *map(",".join, kinds.values())]
            click.echo(json.dumps({"name": name} | key | kinds) if as_json else "  ".join(cells))
        if not grants:
            click.echo(f"No {role} is listed.", err=True)

    return command


def _limit_command(role: Role) -> click.Command:
    summary = f"Change the kinds that a {role} may post."

    @click.command("limit", help=_help(summary, f"{role} limit booth-7 --kinds cancel"))
    @_name
    @click.option("--kinds", metavar="KIND,...", required=True, help=_KINDS_HELP)
    @folder_option
    def command(name: str, kinds: str, folder: Path) -> None:
        deployment = _open_with_peers(folder)
        allowed = parse_kinds(deployment.manifest.rules, kinds)
        with deployment.access_file.changing() as grants:
            grants.limit(role, name, allowed)
        _done(role, deployment, f"The {role} {name} may now post {', '.join(sorted(allowed))}.")

    return command


def _revoke_command(role: Role) -> click.Command:
    summary = f"Take the {role} off the list. What it has done stands."

    @click.command("revoke", help=_help(summary, f"{role} revoke booth-7"))
    @_name
    @folder_option
    def command(name: str, folder: Path) -> None:
        deployment = _open_with_peers(folder)
        with deployment.access_file.changing() as grants:
            grants.revoke(role, name)
        _done(role, deployment, f"Revoked the {role} {name}.")

    return command


_GROUPS: dict[Role, click.Group] = {"poster": poster, "operator": operator, "token": token}
for _role, _group in _GROUPS.items():
    _group.add_command(_list_command(_role))
    _group.add_command(_revoke_command(_role))
    if _role != "operator":
        _group.add_command(_limit_command(_role))


def _new_key(
    role: Role,
    deployment: Deployment,
    name: str,
    kinds: frozenset[str],
    to: Path | None,
    limited: bool,
) -> None:
    check_name(name)
    keys = Keys.generate()
    public = public_key(keys)
    if deployment.peers:
        with deployment.access_file.changing() as grants:
            grants.add(role, name, Grant(public, kinds))
            path = save_key(deployment, role, keys, to)
    else:
        path = save_key(deployment, role, keys, to, _ask_for_board(deployment) if to else None)
    click.echo(public)
    click.echo(f"The secret key is in {path}.", err=True)
    is_elsewhere = deployment.peers and not deployment.has_board()
    if is_elsewhere or len(deployment.peers) < len(deployment.manifest.peers):
        who = "other organisation" if deployment.peers else "organisation"
        who = "organisation that has the board now" if is_elsewhere else who
        option = f" --kinds {','.join(sorted(kinds))}" if limited else ""
        click.echo(f"Ask each {who} to run:\n  bb-mq {role} add {name} {public}{option}", err=True)


def _ask_for_board(deployment: Deployment) -> PeerSet | None:
    """The peers answer only a key that they list, so this takes one of the folder's own."""
    from bb_mq.client.control import find_board

    for role in ("operator", "poster"):
        if deployment.key_file(role).exists():
            with suppress(InputError):
                return find_board(deployment, deployment.own_keys(role))
    return None


def _add(role: Role, deployment: Deployment, name: str, grant: Grant) -> None:
    with deployment.access_file.changing() as grants:
        grants.add(role, name, grant)
    kinds = f", for {', '.join(sorted(grant.kinds))}" if grant.kinds else ""
    _done(role, deployment, f"Listed the {role} {name}{kinds}.")


def _done(role: Role, deployment: Deployment, message: str) -> None:
    shared = role != "token" and len(deployment.peers) < len(deployment.manifest.peers)
    click.echo(message + (_AT_EVERY_PEER if shared else ""), err=True)
    if role != "token" and deployment.current().manifest != deployment.manifest:
        click.echo(
            "warning: the board was handed over, and its new peers have their own lists.", err=True
        )
    elif deployment.approval_file.exists():
        click.echo(
            "warning: a handover is approved. Do the same in the new peers' folders.", err=True
        )


def _open_with_peers(folder: Path) -> Deployment:
    deployment = Deployment.open(folder)
    deployment.require_peers()
    return deployment
