"""The peer worker: the shell that does the protocol's I/O."""
