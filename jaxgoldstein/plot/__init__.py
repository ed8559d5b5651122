"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

They need matplotlib, which is imported on first use.
"""

from jaxgoldstein.plot._certificate import certificate
from jaxgoldstein.plot._landscape import landscape
from jaxgoldstein.plot._objective import convergence, outcomes

__all__ = ["certificate", "convergence", "landscape", "outcomes"]
