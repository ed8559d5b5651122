"""Tells an eager call from one that a JAX transformation is tracing."""

import jax
import jax.extend


def is_eager() -> bool:
    """Whether no transformation is under way. Arguments cannot tell: closures hold tracers too.

    If this release of JAX cannot say, the answer is no: what works under a trace works without one.
    """
    # JAX moved the function after 0.7, and does not promise to keep either.
    find = getattr(jax.extend.core, "find_top_trace", None) or vars(jax.core).get("find_top_trace")
    outside = getattr(jax.core, "eval_context", None)
    if find is None or outside is None:
        return False
    current = find(())
    with outside():
        return current is find(())
