"""Runs of different lengths, with ids and times: from tables and lists, and back to tables."""
