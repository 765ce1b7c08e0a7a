"""Plants small faults in a copy of `bb_mq/protocol/`, and lists those that no test notices.

    python -m tests.mutation --mutants 150 --seed 0

`mutants.py` finds the faults, `trials.py` tries them, and `plugin.py` is its part inside pytest.
"""
