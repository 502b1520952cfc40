"""Solving convex programs with another library's conic solver."""
