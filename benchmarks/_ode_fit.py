"""Lotka and Volterra's model, fitted through Diffrax to counts with outliers."""

import jax
import jax.numpy as jnp
import numpy as np

from ._large_problems import Large

TRUTH = np.array([1.1, 0.4, 0.4, 0.1, 10.0, 5.0])  # four rates, and the first two counts


def predators() -> Large:
    import diffrax

    def growth(time: jax.Array, counts: jax.Array, rates: jax.Array) -> jax.Array:
        (prey, hunters), (birth, eaten, death, fed) = counts, rates
        return counts * jnp.stack([birth - eaten * hunters, fed * prey - death])

    def history(x: jax.Array) -> jax.Array:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(growth),
            diffrax.Tsit5(),
            t0=0,
            t1=10,
            dt0=0.05,
            y0=x[4:],
            args=x[:4],
            saveat=diffrax.SaveAt(ts=np.linspace(0, 10, 40)),
            stepsize_controller=diffrax.PIDController(rtol=1e-6, atol=1e-8),
        ).ys

    generator, exact = np.random.default_rng(0), np.asarray(history(jnp.asarray(TRUTH)))
    counted = generator.normal(exact, 0.2) + 5 * (generator.random(exact.shape) < 0.1)
    cap = 0.97 * exact[:, 1].max()
    return Large(
        lambda x: jnp.mean(jnp.abs(history(x) - counted)),
        np.array([1, 0.5, 0.5, 0.15, 9, 4]),
        {"ineq": lambda x: history(x)[:, 1] - cap, "bounds": (1e-3, None)},
    )
