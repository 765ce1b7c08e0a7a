"""Whether a local peer has room for more posters. That is in its metrics, not in its `Status`."""

from collections.abc import Iterable, Iterator

from bb_mq.deployment.layout import LocalPeer
from bb_mq.supervision.figures import read_figures


def crowding_notes(peers: Iterable[LocalPeer]) -> Iterator[str]:
    for peer in peers:
        figures = read_figures(peer.run / "metrics.prom")
        if figures.get("bb_mq_turning_away"):
            yield (
                f"{peer.name} turns new connections away. Posters have "
                f"{figures['bb_mq_poster_connections']:,.0f}, and there is room for "
                f"{figures['bb_mq_poster_connections_limit']:,.0f}. Raise its limit on open "
                "files, or look for a flood."
            )
