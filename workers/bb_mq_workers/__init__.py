"""The long-running processes of a peer: thin shells round the `bb_mq` library."""
