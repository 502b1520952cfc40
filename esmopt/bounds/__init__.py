"""The proofs. A solver searches by any means, and the code here checks what it found.

Nothing here iterates or has a tolerance. Every number is an :class:`Enclosure`, so each bound holds
for the exact problem, whatever the rounding did. docs/bounds.md derives the inequalities.
"""
