"""Derivatives of a solution with respect to the problem's data. See docs/derivatives.md."""

from jaxgoldstein._sensitivity.rule import with_derivatives

__all__ = ["with_derivatives"]
