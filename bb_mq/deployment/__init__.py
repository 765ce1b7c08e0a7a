"""A deployment: the folder that peers run from, and the supervision of their processes.

Opening one imports neither ZeroMQ nor Redis.
"""

from bb_mq.deployment.layout import Deployment, LocalPeer

__all__ = ["Deployment", "LocalPeer"]
