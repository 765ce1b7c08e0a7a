"""How far a local peer's bucket is, from its uploader's metrics and log."""

from typing import NamedTuple

from bb_mq.deployment.layout import Deployment, LocalPeer
from bb_mq.supervision.figures import read_figures
from bb_mq.supervision.logs import last_message
from bb_mq.supervision.programs import Program


class Upload(NamedTuple):
    """`period` is None until the uploader has seen the bucket. `error` is None unless it fails."""

    url: str
    period: int | None
    error: str | None

    @classmethod
    def of(cls, deployment: Deployment, peer: LocalPeer) -> Upload | None:
        if not peer.publish_to:
            return None
        figures = read_figures(peer.upload_metrics)
        period, error = figures.get("bb_mq_uploaded_period"), None
        if figures.get("bb_mq_upload_failing"):
            error = last_message(Program("uploader", peer).log(deployment))
        return cls(peer.publish_to, None if period is None else int(period), error)

    def note(self, name: str, published: int | None) -> str:
        where = "has not answered yet" if self.period is None else f"is at period {self.period}"
        if self.period is not None and published and self.period < published:
            where += f" of {published}"
        if self.error:
            seen = "" if self.period is None else f", which {where}"
            return f"{name} cannot upload to its bucket{seen}. It keeps trying: {self.error}"
        return f"{name} uploads to {self.url}, which {where}."
