"""What only a root does: it watches cells, and chooses one."""
