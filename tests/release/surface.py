"""What a program can depend on, as found by asking and running one install.

A surface maps each subject, such as a command or a route, to what it `offers` and `requires`.
"""

import http.client
import json
import re
from base64 import b64encode
from contextlib import closing
from urllib.parse import urlsplit

from tests.release.released import PROGRAMS
from tests.support import wait_until

_KEPT_HEADERS = ("content-type", "access-control-allow-origin", "content-disposition")


def breaks(old, new):
    """Each way in which a program that was written for the surface `old` could fail on `new`."""
    found = []
    for subject, was in old.items():
        if (now := new.get(subject)) is None:
            found.append(f"{subject} is gone")
            continue
        found += [f"{subject} lacks: {each}" for each in {*was["offers"]} - {*now["offers"]}]
        found += [f"{subject} requires: {each}" for each in {*now["requires"]} - {*was["requires"]}]
    return sorted(found)


def declared(install):
    """The commands with their flags, and the Python names with their attributes and arguments."""
    return json.loads(install.python(PROGRAMS / "describe.py").stdout)


def observed(install, folder):
    """The exit statuses, JSON fields, routes and metrics of a small election in a new folder."""
    election = _Election(install, folder)
    election.run("init", folder, "--peers", "1")
    try:
        election.run("up")
        election.use_commands()
        election.use_routes()
    finally:
        install.bb_mq("down", "--dir", folder)
    election.post("unknown", "--timeout", "0.1")
    return election.surface


def fields(value, path="$"):
    """Each place in a JSON value, and its type. A null says only that the place exists."""
    found = {f"field {path}"}
    if isinstance(value, dict):
        found.update(*(fields(inner, f"{path}.{name}") for name, inner in value.items()))
    elif isinstance(value, list):
        found.update(*(fields(inner, f"{path}[]") for inner in value))
    if value is not None:
        kind = "number" if type(value) in (int, float) else type(value).__name__
        found.add(f"field {path} as {kind}")
    return found


class _Election:
    def __init__(self, install, folder):
        self.surface = {}
        self._install, self._folder = install, folder

    def run(self, *arguments, subject=None, **options):
        done = self._install.bb_mq("--dir", self._folder, *arguments, expect=None, **options)
        offers = {f"exit status {done.returncode}"}
        for line in done.stdout.splitlines():
            if line.startswith("{"):
                offers |= fields(json.loads(line))
        words = [each for each in arguments if isinstance(each, str)]
        self._note(f"bb-mq {subject or ' '.join(words)}", offers)
        return done.stdout

    def post(self, case, *options):
        record = json.dumps({"ballot": case})
        subject = f"post, {case}"
        return self.run("post", "-", "--key", "A-1", *options, input=record, subject=subject)

    def use_commands(self):
        self.post("dry run", "--dry-run")
        receipt = self.post("receipted")
        self.post("refused")
        self.run("bench", "--json", "--yes", "--rate", "200", "--seconds", "0.2")
        self.run("close", "--then-only", "vote")
        self._token = self.run("token", "new", "kiosk").strip()
        for role in ("poster", "operator", "token"):
            self.run(role, "list", "--json")
        self._url = json.loads(self.run("status", "--json"))["web"]
        self.run("lookup", "A-1", "--json", "--proof", self._folder / "proof.json")
        self._note("a saved proof", fields(json.loads((self._folder / "proof.json").read_text())))
        self.run("verify", "-", input=receipt.replace("bbr1.", "bbr1.A"), subject="verify, invalid")
        self.run("export")

    def use_routes(self):
        wait_until(lambda: self._request("GET", "/checkpoint")[0].status == 200)
        board = self._folder / "peers/peer1/board"
        files = sorted(f"/{p.relative_to(board)}" for p in board.rglob("*") if p.is_file())
        for route, methods in json.loads(self._request("GET", "/openapi.json")[1])["paths"].items():
            self._note(f"route {route}", methods)
            if "get" in methods:
                start, has_parameters, _ = route.partition("{")
                paths = [f for f in files if f.startswith(start)] if has_parameters else [route]
                for path in paths:
                    self._ask(f"GET {route}", "GET", path)
        for path in ("/v1/lookup?key=A-1", "/checkpoints/99"):
            self._ask(f"GET {path}", "GET", path)

        def item(key, kind="vote"):
            return {"kind": kind, "key": key, "body": b64encode(b"over HTTP").decode()}

        bearer = {"Authorization": f"Bearer {self._token}"}
        for case, content, headers in [
            ("receipted", item("B-1"), bearer),
            ("a clash", item("A-1"), bearer),
            ("a closed kind", item("B-2", "file"), bearer),
            ("a list", [item("B-3"), item("A-1")], bearer),
            ("a malformed list", [item("B-4"), {}], bearer),
            ("no token", item("B-5"), {}),
        ]:
            self._ask(f"POST /v1/items, {case}", "POST", "/v1/items", json.dumps(content), headers)

    def _ask(self, subject, *request):
        response, content = self._request(*request)
        offers = {f"status {response.status}"}
        offers |= {f"{n}: {response.headers[n]}" for n in _KEPT_HEADERS if n in response.headers}
        if "json" in response.headers["content-type"] and subject != "GET /openapi.json":
            offers |= fields(json.loads(content))
        if subject == "GET /metrics":
            offers |= set(re.findall(r"^# TYPE (.*)", content.decode(), re.M))
        self._note(subject, offers)

    def _request(self, method, path, body=None, headers=None):
        with closing(http.client.HTTPConnection(urlsplit(self._url).netloc, timeout=60)) as link:
            link.request(method, path, body, headers or {})
            response = link.getresponse()
            return response, response.read()

    def _note(self, subject, offers):
        self.surface.setdefault(subject, {"offers": set(), "requires": ()})["offers"].update(offers)
