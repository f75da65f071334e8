"""Optimise an intervention over time, by gradient with optax.

Contact is cut by some share each week of an SIR epidemic on a scale-free network. The plan should
spare as many people as it can, at a price that grows with the square of each week's cut. One
reverse pass through the solver gives the gradient for every week at once.
"""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxepi as je

WEEKS = 20
TRANSMISSION = 0.08
PRICE = 0.02  # A week without any contact is as bad as infecting this share of people.
# The last day is far off, or the plan would gain by putting a second wave out of sight.
DAYS = np.append(np.arange(7.0 * (WEEKS + 1)), 10_000)


def outcome(model: je.Model, cuts: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
    """The loss under a plan, and then the share infected and the prevalence on each day."""
    week_ends = 7.0 * np.arange(1, WEEKS + 1)
    transmission = je.Steps(week_ends, TRANSMISSION * jnp.append(1 - cuts, 1))
    params = dict(transmission=transmission, recovery=0.2)
    run = je.simulate(model, params, DAYS, initial=1e-3, atol=1e-12)
    infected = run.cumulative_incidence[-1]
    return infected + PRICE * jnp.sum(cuts**2), (infected, run.prevalence)


def main(small: bool = False, out: Path = Path("results")) -> None:
    model = je.models.sir(je.PowerLaw(2.5, min_degree=2, max_degree=15 if small else 50))
    evaluate = jax.jit(jax.value_and_grad(lambda cuts: outcome(model, cuts), has_aux=True))

    steps = 30 if small else 200
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, steps))

    @jax.jit
    def improve(cuts: jax.Array, gradient: jax.Array, state: optax.OptState) -> tuple:
        updates, state = optimiser.update(gradient, state)
        return jnp.clip(cuts + updates, 0, 1), state

    cuts = np.full(WEEKS, 0.2)
    state = optimiser.init(cuts)
    for _ in range(steps):
        cuts, state = improve(cuts, evaluate(cuts)[1], state)

    plans = {
        "no intervention": np.zeros(WEEKS),
        "steady, at the same price": np.full(WEEKS, np.sqrt(np.mean(np.square(cuts)))),
        "optimised": np.asarray(cuts),
    }
    figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
    print(f"{'plan':<28}{'infected':>10}{'loss':>10}")
    for label, plan in plans.items():
        (loss, (infected, prevalence)), _ = evaluate(plan)
        print(f"{label:<28}{float(infected):>10.1%}{float(loss):>10.4f}")
        above.plot(DAYS[:-1], prevalence[:-1], label=label)
        below.step(7 * np.arange(WEEKS + 2), [*plan, 0, 0], where="post")
    above.set(ylabel="Prevalence", xlim=(0, 7 * (WEEKS + 1)))
    above.legend()
    below.set(xlabel="Day", ylabel="Cut in contact")
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "optimal_intervention.png", dpi=150)
    plt.close(figure)


if __name__ == "__main__":
    je.configure()
    main(small="--small" in sys.argv)
