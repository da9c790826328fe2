"""What only a leaf does: it watches servers, and chooses one."""
