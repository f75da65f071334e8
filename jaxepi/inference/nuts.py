"""Running NUTS in coordinates that the posterior's curvature at its mode has whitened."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpyro.infer import NUTS

from jaxepi.inference.priors import Priors, prior_loss, with_priors
from jaxepi.inference.problem import Problem
from jaxepi.inference.search import Settings, run, search


class Effort(NamedTuple):
    chains: int
    warmup: int
    draws: int
    target_accept: float


def sample(
    problem: Problem, priors: Priors, effort: Effort, seed: int
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Points by chain, draw and coordinate, and the sampler's statistics under ArviZ's names."""
    evaluate = with_priors(problem, priors)
    mode = run(search(problem, Settings(seed=seed)), evaluate).best.end
    curvatures, axes = np.linalg.eigh(mode.information)
    root = axes / np.sqrt(np.maximum(curvatures, 0.25))

    def potential(whitened: Array) -> Array:
        point = mode.point + root @ whitened
        loss = jnp.sum(problem.traced_loss(problem.space.values(point, jnp))[0])
        loss += prior_loss(problem, priors, point)
        return jnp.where(jnp.isnan(loss), jnp.inf, loss)

    # Wider than the posterior, so that R-hat has something to detect, yet not off its ridge.
    starts = np.random.default_rng(seed).uniform(-2, 2, (effort.chains, len(root)))
    for start in starts:
        while evaluate(mode.point + root @ start).loss > mode.loss + 10 * len(root):
            start /= 2
    keys = jax.random.split(jax.random.key(seed), effort.chains)
    whitened, statistics = _on_each_core(lambda *own: _chain(potential, effort, *own), keys, starts)
    return mode.point + np.asarray(whitened) @ root.T, jax.tree.map(np.asarray, statistics)


def _chain(potential: Any, effort: Effort, key: Array, start: Array) -> tuple[Array, dict]:
    kernel = NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=effort.target_accept)

    def step(state: Any, _: None) -> tuple[Any, tuple[Array, dict]]:
        state = kernel.sample(state, (), {})
        statistics = {
            "diverging": state.diverging,
            "energy": state.energy,
            "lp": -state.potential_energy,
            "n_steps": state.num_steps,
            "acceptance_rate": state.accept_prob,
            "step_size": state.adapt_state.step_size,
        }
        return state, (state.z, statistics)

    first = kernel.init(key, effort.warmup, start, (), {})
    history = lax.scan(step, first, length=effort.warmup + effort.draws)[1]
    return jax.tree.map(lambda series: series[effort.warmup :], history)


def _on_each_core(chain: Any, keys: Array, starts: np.ndarray) -> Any:
    """One compilation, where NumPyro's own driver would compile the solver several times."""
    devices = jax.local_devices()[: math.gcd(len(starts), jax.local_device_count())]
    split = jax.sharding.PartitionSpec("chain")
    shared = jax.shard_map(
        lambda *own: lax.map(lambda each: chain(*each), own),
        mesh=jax.sharding.Mesh(devices, "chain"),
        in_specs=split,
        out_specs=split,
        check_vma=False,
    )
    return jax.jit(shared)(keys, starts)
