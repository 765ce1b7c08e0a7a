"""A peer's private index of the entries on its own board."""
