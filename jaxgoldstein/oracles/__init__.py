"""Derivatives that are right at kinks, and wrappers for supplying your own."""

from jaxgoldstein.oracles._subgradient import subgradient
from jaxgoldstein.oracles._supplied.black_box import black_box
from jaxgoldstein.oracles._supplied.wrappers import plain_autodiff, with_gradient, with_subgradient

__all__ = ["black_box", "plain_autodiff", "subgradient", "with_gradient", "with_subgradient"]
