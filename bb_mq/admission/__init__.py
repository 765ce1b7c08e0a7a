"""Checking items against admission rules, in one way for peers, relays and audits.

    checks       `max_bytes` and `authors`, and the words for each objection
    roll         a published roll, and finding an author on it
    validators   what a validator is, and those that ship

`after` depends on what else is on the board, so peers and audits each judge it from what they hold.
"""
