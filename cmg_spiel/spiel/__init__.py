"""The bridge to OpenSpiel: its games as tables, tables as its games, and policies both ways."""
