"""The protocol, free of I/O: messages and the time go in; writes, then sends, come out.

Start at `peer.py`. `accepting/` has the paper's three rounds, `closing/` the agreement that closes
a period, and `poster/` the client's side. `docs/protocol.md` argues why the promises hold.
"""
