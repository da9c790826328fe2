"""Reads tables as people really save them: `rows` splits a file, and `spelling` reads its values."""
