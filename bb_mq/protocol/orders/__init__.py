"""Operators' orders: to end a period, to open only some kinds, to hand over, or to end it all.

A faulty peer can withhold an order and show it later, to whom it likes. So an order for period p
only asks. It takes effect if the decided record of p or p + 1 carries it, and otherwise it lapses.
"""
