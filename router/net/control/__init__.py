"""What keeps the core informed, off the path of any request: probes, peers, polling and discovery."""
