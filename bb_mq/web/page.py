"""The voter's page: the files in `static/` and the manifest, as one HTML document."""

import re
from base64 import b64encode
from graphlib import TopologicalSorter
from hashlib import sha256
from html import escape
from importlib.resources import files
from string import Template

from bb_mq.formats.manifest import Manifest

_IMPORT = re.compile(r'^import \{[^}]*\} from "\./([a-z]+\.js)";\n', re.MULTILINE)


class Page:
    """`served` may talk only to its own host; `saved`, to any that the voter names.

    Neither depends on the host, so that copies from different peers can be compared byte for byte.
    """

    def __init__(self, manifest: Manifest) -> None:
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
            "manifest": manifest.encode().decode().replace("<", "\\u003c"),
            "origin": escape(manifest.origin),
            "board_id": manifest.board_id.hex(),
            "threshold": manifest.threshold,
            "peer_count": len(manifest.peers),
            "peer_names": escape(", ".join(peer.name for peer in manifest.peers)),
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


def _join_modules(main: str) -> str:
    """A saved file cannot import others, so each module goes in after those that it imports.

    They then share one scope: no two may declare the same top-level name.
    """
    sources, waiting = {}, [main]
    while waiting:
        if (name := waiting.pop()) not in sources:
            sources[name] = read_static(name)
            waiting += _IMPORT.findall(sources[name])
    imports = {name: _IMPORT.findall(source) for name, source in sources.items()}
    order = TopologicalSorter(imports).static_order()
    return "".join(f"\n// {name}\n{_IMPORT.sub('', sources[name])}" for name in order)
