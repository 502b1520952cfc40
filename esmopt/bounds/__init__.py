"""The proofs of the lower bounds. A solver finds multipliers, and this code checks them.

Nothing here iterates or has a tolerance. Every number is an :class:`Enclosure`, so each bound holds
for the exact problem despite rounding errors. docs/bounds.md derives the inequalities.
"""
