"""The public log: its files, and how they are written, read, proven and audited.

Nothing here needs a secret, a store or a link to the peers.
"""
