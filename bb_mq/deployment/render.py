"""Filling in the templates of `deploy/`, which a wheel carries as `templates/`."""

from pathlib import Path
from string import Template

_PACKAGED = Path(__file__).parent / "templates"
_CHECKOUT = Path(__file__).parents[2] / "deploy"


def render(template: str, /, **values: object) -> str:
    folder = _PACKAGED if _PACKAGED.is_dir() else _CHECKOUT
    return Template((folder / template).read_text(encoding="utf-8")).substitute(values)
