"""Posting to a board, from threads or from asyncio."""

import sys

if sys.platform == "win32":
    raise ImportError("bb-mq's clients need Linux or macOS. On Windows, post over HTTP")

from bb_mq.client.asynchronous import AsyncClient
from bb_mq.client.blocking import Client

__all__ = ["AsyncClient", "Client"]
