"""Traces of real traffic. `reader` gives a trace's requests, and `replay` makes sessions of them.

Under the reader, `table` reads the formats that `formats` names, and `weka` reads folders of sessions. No
step keeps more than a row or a session, so memory does not grow with the trace.
"""
