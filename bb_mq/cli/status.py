"""`bb-mq status`."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from bb_mq.cli.options import folder_option, timeout_option
from bb_mq.deployment import Deployment
from bb_mq.deployment.replacement import Replacement
from bb_mq.errors import Unavailable
from bb_mq.supervision import states
from bb_mq.supervision.crowding import crowding_notes
from bb_mq.supervision.handover import handover_state
from bb_mq.supervision.health import Health
from bb_mq.supervision.logs import last_message
from bb_mq.supervision.orders import fields_of
from bb_mq.supervision.programs import programs_of
from bb_mq.supervision.supervisord import Process, Supervisord
from bb_mq.supervision.uploads import Upload

_REPORTED = ("period", "published", "view", "final", "busy", "only")


@click.command()
@folder_option
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
@timeout_option(None, "How long to wait for a peer's answer. [default: 2, and more if it is far]")
def status(folder: Path, as_json: bool, timeout: float | None) -> None:
    """Show each peer's health, period and lag, and how many more failures the board can take.

    The exit status is 0 whatever the answer; a script reads `spare` in the JSON.

    \b
    Example:
      bb-mq status --json
    """
    deployment = Deployment.open(folder)
    supervisord = Supervisord(deployment.folder)
    try:
        processes = supervisord.processes()
    except Unavailable:
        processes = {}
    health = Health.ask(deployment, timeout)
    peers = [_peer(deployment, health, processes, i) for i in range(len(health.peers))]
    notes = _program_notes(deployment, supervisord, processes) + health.notes()
    if health.reports and (mismatch := health.reports.weaker_than(deployment.operators_to_end)):
        notes.append(f"{mismatch}.")
    notes += Replacement(deployment.folder).notes()
    if handover := handover_state(deployment, health, timeout):
        notes += handover.notes()
    notes += crowding_notes(peer for peer in deployment.peers if health.peers[peer.index])
    notes += [
        Upload(**peer["publish_to"]).note(peer["name"], peer["published"])
        for peer in peers
        if peer["publish_to"] and peer["pids"]["uploader"]
    ]
    web = deployment.web.url if deployment.peers else None
    if as_json:
        pending = health.reports.pending() if health.reports else []
        too_old = health.reports.too_old() if health.reports else []
        report = {
            "origin": deployment.manifest.origin,
            "threshold": health.manifest.threshold,
            "spare": health.spare,
            "summary": health.summary(),
            "notes": notes,
            "pending_orders": [fields_of(each.order, each.author) for each in pending],
            "too_old": list(map(health.name, too_old)),
            "handover": asdict(handover) if handover else None,
            "web": web,
            "web_pid": _pid(processes, "web"),
            "peers": peers,
        }
        click.echo(json.dumps(report))
        return
    click.echo(f"{deployment.manifest.origin}  {web or ''}".strip())
    click.echo("\n".join(["", *_table(peers), "", *notes, health.summary()]))


def _peer(
    deployment: Deployment, health: Health, processes: dict[str, Process], index: int
) -> dict[str, Any]:
    answer = health.peers[index]
    local = next((peer for peer in deployment.peers if peer.index == index), None)
    programs = programs_of(local) if local else []
    pids = {program.job: _pid(processes, program.name) for program in programs}
    upload = Upload.of(deployment, local) if local else None
    loaded = answer if answer and answer.period else None  # unloaded, it knows only its state
    fields = {name: getattr(loaded, name, None) for name in _REPORTED}
    if answer and answer.state == states.STANDING_BY:
        fields["published"] = answer.published
    addresses = deployment.addresses if deployment.peers else health.addresses or []
    faults = health.faults(index)
    if answer is None:
        faults += [_stopped(deployment, p.name) for p in programs if processes and not pids[p.job]]
    return {
        "name": health.name(index),
        "up": answer is not None,
        "state": health.state(index),
        "faults": faults,
        **fields,
        "period": loaded and states.period_of(loaded),
        "only": None if fields["only"] is None else sorted(fields["only"]),
        "lag": health.lag(index),
        "hears": health.heard_by(index),
        "accused": [{"peer": name, "offence": why} for name, why in health.accused_by(index)],
        "address": addresses[index].requests,
        "board": str(local.board) if local else None,
        "store": str(local.store_folder) if local and local.store_folder else None,
        "publish_to": upload._asdict() if upload else None,
        "pids": {"peer": None, "publisher": None, "store": None} | pids,
    }


def _pid(processes: dict[str, Process], name: str) -> int | None:
    return (processes[name].pid or None) if name in processes else None


def _program_notes(
    deployment: Deployment, supervisord: Supervisord, processes: dict[str, Process]
) -> list[str]:
    if deployment.peers and not processes:
        if supervisord.anything_runs():
            return ["supervisord is gone, so nothing is restarted. `bb-mq up` replaces it."]
        return ["This deployment is down. Start it with `bb-mq up`."]
    return [_stopped(deployment, name) for name, process in processes.items() if not process.pid]


def _stopped(deployment: Deployment, program: str) -> str:
    last = last_message(deployment.logs / f"{program}.log")
    return f"{program} is not running; `bb-mq up` starts it. Its log ends: {last}"


def _table(peers: list[dict[str, Any]]) -> list[str]:
    columns = ("name", "state", "period", "published", "lag", "address")
    rows = [["PEER", *map(str.upper, columns[1:])]]
    rows += [["-" if peer[c] is None else str(peer[c]) for c in columns] for peer in peers]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths, strict=True)).rstrip() for row in rows]
