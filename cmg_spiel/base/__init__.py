"""Helpers that know nothing of games: arrays, input checks, memory, threads and time limits."""
