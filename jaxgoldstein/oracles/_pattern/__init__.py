"""Which variables each entry of a program's outputs may depend on, read from its jaxpr."""

from jaxgoldstein.oracles._pattern.walk import Pattern, patterns_of

__all__ = ["Pattern", "patterns_of"]
