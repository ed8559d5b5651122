"""What the library needs of JAX's machinery. Nothing here knows about optimisation."""
