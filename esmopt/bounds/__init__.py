"""The proofs of the bounds. A solver searches for multipliers, and this code checks them.

Each function takes a problem and a guess, such as multipliers or a factor, and returns a bound that
holds for any guess. Plain floating point, eigendecompositions and a few retries only improve the
guess. What the bound rests on is computed as an :class:`Enclosure`, or with a stated allowance for
its rounding errors. docs/bounds.md derives the inequalities, and lists what they assume.
"""
