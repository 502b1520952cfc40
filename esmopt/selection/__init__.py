"""Choosing and calibrating models on held-out rows."""
