"""Turns a user's arrays or functions into checked tables."""
