"""Training from minibatches: `fit`, and its step as the optax transformation `constrained`."""
