"""`dlb compare`: one testbed under several policies, and what can be concluded from the runs."""
