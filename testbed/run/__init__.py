"""A run's folder: its records, and the summary, table and report that are made from them."""
