"""Checks what users pass, and turns their pytrees into one flat problem."""
