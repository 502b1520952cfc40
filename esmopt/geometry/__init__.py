"""Ellipsoids, the pair kernel and the separation rule."""
