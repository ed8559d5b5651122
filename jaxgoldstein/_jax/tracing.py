"""Tells an eager call from one that a JAX transformation is tracing."""

import jax
import jax.extend

# JAX moved this function after 0.7.
_find_top_trace = (
    getattr(jax.extend.core, "find_top_trace", None) or vars(jax.core)["find_top_trace"]
)


def is_eager() -> bool:
    """Whether no transformation is under way. Arguments cannot tell: closures hold tracers too."""
    current = _find_top_trace(())
    with jax.core.eval_context():
        return current is _find_top_trace(())
