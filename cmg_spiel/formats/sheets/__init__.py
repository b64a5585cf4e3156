"""Reads CSV files, workbooks and frames as titled columns of names and numbers."""
