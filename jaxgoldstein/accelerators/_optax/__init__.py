"""An optax optimiser on an augmented Lagrangian."""
