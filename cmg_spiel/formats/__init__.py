"""Reads and writes games, logs of play and saved solutions, and prints results."""
