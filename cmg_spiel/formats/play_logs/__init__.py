"""Reads logs of real play, and policies that were exported as tables."""
