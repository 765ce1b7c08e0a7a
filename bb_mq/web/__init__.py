"""The board over HTTP: its files, key proofs, posting, and the voter's page."""
