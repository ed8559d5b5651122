"""Derivatives that users supply themselves."""
