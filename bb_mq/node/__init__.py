"""The shells that do a peer's I/O: its worker round the protocol, and its publisher."""
