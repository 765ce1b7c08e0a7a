"""The voter's page: the files in `static/` and the manifest, as one HTML document."""

import re
from base64 import b64encode
from graphlib import TopologicalSorter
from hashlib import sha256
from html import escape
from importlib.resources import files
from string import Template

import orjson

from bb_mq.formats.manifest import Manifest
from bb_mq.web.wording import Wording, as_html

_IMPORT = re.compile(r'^import (\{[^}]*\}) from "\./([\w-]+\.js)";\n', re.MULTILINE)
_EXPORT = re.compile(r"^export ((?:async )?(?:function\*?|class|const) (\w+))", re.MULTILINE)


class Page:
    """`served` may talk only to its own host; `saved`, to any that the voter names.

    Only the two lines with `wording` and `noscript` depend on the host's settings, and only the one
    with `manifest` on which of the chain it knows, so that copies from different peers can be
    compared.
    """

    def __init__(self, manifest: Manifest, wording: Wording | None = None) -> None:
        wording = wording or Wording.load()
        style, script = read_static("page.css"), _join_modules("main.js")
        policy = (
            f"default-src 'none'; script-src {policy_hash(script)}; "
            f"style-src {policy_hash(style)}; img-src data:; base-uri 'none'; form-action 'none'; "
            "require-trusted-types-for 'script'; trusted-types 'none'; connect-src "
        )
        fields = {
            "policy": policy + "http: https:",
            "style": style,
            "script": script,
            "manifest": _inline_json(orjson.dumps(_pinned(manifest))),
            "wording": _inline_json(orjson.dumps(wording)),
            "noscript": _noscript(wording),
            "origin": escape(manifest.origin),
        }
        template = Template(read_static("page.html"))
        self.served = template.substitute(fields, copy="served").encode()
        self.saved = template.substitute(fields, copy="saved").encode()
        # A browser enforces this header as well as the document's own policy.
        self.served_policy = policy + "'self'; frame-ancestors 'none'"

    @property
    def files(self) -> dict[str, bytes]:
        """For a host that has only static files: they go beside `checkpoint`."""
        return {"index.html": self.served, "check.html": self.saved}


def read_static(name: str) -> str:
    return (files(__package__) / "static" / name).read_text(encoding="utf-8")


def policy_hash(inline: str) -> str:
    """How a content security policy admits exactly this script or style."""
    return f"'sha256-{b64encode(sha256(inline.encode()).digest()).decode()}'"


def _pinned(manifest: Manifest) -> dict[str, object]:
    """The chain, a pending manifest included, and where each handover was.

    The signatures on the handovers are left out. They have been checked, and hosts may hold
    different sets of them.
    """
    manifests = manifest.chain if manifest.has_taken_over else (*manifest.chain, manifest)
    handovers = [
        {
            "period": proof.end.period,
            "size": proof.head.size,
            "root": b64encode(proof.head.root).decode(),
            "entry": b64encode(proof.end.encode()).decode(),
        }
        for each in manifests
        if (proof := each.takeover)
    ]
    return {"manifests": [each.fields() for each in manifests], "handovers": handovers}


def _inline_json(json: bytes) -> str:
    """With no `<`, nothing in it can end its element."""
    return json.decode().replace("<", "\\u003c")


def _noscript(wording: Wording) -> str:
    """Without scripts no language can be chosen, so this is in all of them."""
    return "".join(
        f'<p class="warning" lang="{tag}" dir="auto">{as_html(catalogue["noscript"])}</p>'
        for tag, catalogue in wording.catalogues.items()
    ).replace("\n", " ")


def _join_modules(main: str) -> str:
    """A saved file cannot import others, so each module goes in after those that it imports."""
    sources: dict[str, str] = {}
    imports: dict[str, list[str]] = {}
    waiting = [main]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = read_static(name)
            imports[name] = [other for _, other in _IMPORT.findall(sources[name])]
            waiting += imports[name]
    order = TopologicalSorter(imports).static_order()
    return "\nconst modules = {};\n" + "".join(_as_block(name, sources[name]) for name in order)


def _as_block(name: str, source: str) -> str:
    """A block keeps a module's names to itself, and leaves its exports in `modules`."""
    exports = ", ".join(exported for _, exported in _EXPORT.findall(source))
    source = _IMPORT.sub(
        lambda found: f'const {found[1].replace(" as ", ": ")} = modules["{found[2]}"];\n', source
    )
    source = _EXPORT.sub(r"\1", source)
    return f'\n{{ // {name}\n{source}modules["{name}"] = {{ {exports} }};\n}}\n'
