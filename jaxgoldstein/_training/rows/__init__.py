"""Reads how a function of a batch uses its rows: to run it in chunks, and to see empty groups."""
