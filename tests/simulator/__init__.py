"""A seeded simulator that breaks everything, heals it, and then demands progress.

    python -m tests.simulator --seeds 20000 --jobs 2
    python -m tests.simulator --replay 17

It drives the real `Peer` and `Poster`. `world.py` holds the parts together, `scenario.py` turns a
seed into faults, `oracle.py` judges, and `variants.py` has weakened protocols that it must catch.
`handovers.py` hands the board to other peers, and `consent.py` and `readers.py` judge that.
"""
