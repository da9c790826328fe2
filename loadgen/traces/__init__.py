"""Traces of real traffic. `reader` gives a file's requests, and `replay` makes sessions of them.

Under the reader, `formats` names the columns, and `loadgen.tables` reads the rows. No step keeps more than a
row, so memory does not grow with the file.
"""
