"""Whether a local peer has room for more posters. That is in its metrics, not in its `Status`."""

from collections.abc import Iterable, Iterator

from prometheus_client.parser import text_string_to_metric_families

from bb_mq.deployment.layout import LocalPeer


def crowding_notes(peers: Iterable[LocalPeer]) -> Iterator[str]:
    for peer in peers:
        figures = _figures(peer)
        if figures.get("bb_mq_turning_away"):
            yield (
                f"{peer.name} turns new connections away. Posters have "
                f"{figures['bb_mq_poster_connections']:,.0f}, and there is room for "
                f"{figures['bb_mq_poster_connections_limit']:,.0f}. Raise its limit on open "
                "files, or look for a flood."
            )


def _figures(peer: LocalPeer) -> dict[str, float]:
    try:
        families = text_string_to_metric_families((peer.run / "metrics.prom").read_text("utf-8"))
        return {sample.name: sample.value for family in families for sample in family.samples}
    except (OSError, ValueError, IndexError):
        return {}
