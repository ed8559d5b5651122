"""Many solves in one call."""
