"""What users hold: a result, its certificate and its state."""
