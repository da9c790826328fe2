"""What an operator sets: the fleet file, addresses and secrets."""
