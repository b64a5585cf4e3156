"""Reads and writes games as tables in sgamesolver's layout."""
