"""The poster's side: batching items, collecting shares, and telling each item's outcome.

It imports nothing of the peer's side.
"""
