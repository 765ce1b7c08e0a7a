"""Reading the metrics that a local worker writes."""

from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families


def read_figures(path: Path) -> dict[str, float]:
    """By name. A file that is missing or damaged has none."""
    try:
        families = text_string_to_metric_families(path.read_text("utf-8"))
        return {sample.name: sample.value for family in families for sample in family.samples}
    except OSError, ValueError, IndexError:
        return {}
