"""Seeded damage to real fleets under load. `python -m tests.soak --help` runs any number."""
