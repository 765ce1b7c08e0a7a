"""The protocol, free of I/O: messages and the time go in; writes, then sends, come out.

Start at `peer.py`. `posting.py` is the paper's three rounds, `agreement.py` closes a period, and
`poster.py` is the client's side. `docs/protocol.md` argues why the promises hold.
"""
