"""Descending with an optax optimiser of the user's choice."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jaxepi.inference.descent import TOLERANCE, Descending, Descent, is_settled
from jaxepi.inference.problem import Evaluation, Problem
from jaxepi.numerics.settings import float_type


def with_optimiser(problem: Problem, optimiser: optax.GradientTransformation) -> Any:
    """A descent like `descent.lbfgs` by any optax optimiser, which sees the plain coordinates."""
    optimiser = optax.with_extra_args_support(optimiser)

    def loss(point: Array) -> Array:
        total = jnp.sum(problem.traced_loss(problem.space.values(point, jnp))[0])
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    @jax.jit
    def update(gradient: Array, state: Any, point: Array, value: Array) -> tuple[Array, Any]:
        return optimiser.update(gradient, state, point, value=value, grad=gradient, value_fn=loss)

    def descend(
        problem: Problem, start: Evaluation, moving: np.ndarray, most_steps: int
    ) -> Descending:
        here = best = start
        state = optimiser.init(jnp.asarray(start.point, float_type()))
        for steps in range(most_steps):
            if is_settled(problem, here, moving, TOLERANCE):
                return Descent(here, True, steps)
            step, state = update(here.gradient * moving, state, here.point, np.asarray(here.loss))
            for shrinkage in 0.25 ** np.arange(8):
                trial = yield problem.space.held(here.point + shrinkage * np.asarray(step) * moving)
                if trial.loss < np.inf:
                    break
            else:
                break
            here, best = trial, min(best, trial, key=lambda at: at.loss)
        # A first-order method hovers about the minimum: a twentieth of a standard error will do.
        return Descent(best, is_settled(problem, best, moving, 1e-3), steps + 1)

    return descend
