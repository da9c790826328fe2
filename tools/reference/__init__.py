"""Generates the parts of docs/reference that the code knows. `make reference` writes them.

A page marks each such part as `<!-- generated: NAME -->` ... `<!-- end -->`. The rest is edited in place.
"""
