"""A deployment: the folder that peers and clients run from, with its keys and settings.

Opening one imports neither ZeroMQ nor Redis.
"""

from bb_mq.deployment.layout import Deployment, LocalPeer

__all__ = ["Deployment", "LocalPeer"]
