"""Traces of real traffic. `reader` gives a file's requests, and `replay` makes sessions of them.

Under the reader, `rows` splits a file into rows, `formats` names their columns, and `spelling` reads the
numbers and dates in them. No step keeps more than a row, so memory does not grow with the file.
"""
