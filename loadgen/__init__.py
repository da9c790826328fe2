"""Workloads, arrivals and the locustfile. Internal, apart from the locustfile's options."""
