"""The algorithm for a problem that is convex in S̃: a square factor, and a bound at each iterate."""
