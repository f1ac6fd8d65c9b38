"""Least squares, added by the recipe in docs/contributing.md, which shows these two files."""
