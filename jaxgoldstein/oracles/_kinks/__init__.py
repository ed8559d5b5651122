"""A function as a smooth program with convex kinks in it, each of which can take a multiplier."""
