"""The `dlb` command, local fleets and reports. Internal: the command is the interface."""
