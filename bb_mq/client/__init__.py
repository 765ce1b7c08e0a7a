"""Posting to a board, from threads or from asyncio."""

from bb_mq.client.asynchronous import AsyncClient
from bb_mq.client.blocking import Client

__all__ = ["AsyncClient", "Client"]
