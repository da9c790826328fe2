"""Decisions only."""
