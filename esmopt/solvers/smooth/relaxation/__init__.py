"""The algorithm for the paper's convex SDP (11)."""
