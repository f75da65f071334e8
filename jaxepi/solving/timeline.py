"""Time as a run of intervals between the breaks of schedules.

A place in time is an interval and a fraction of it. Moving a break then stretches the steps on
both sides, which gives right derivatives in dates, even where two fall together.
"""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxepi.numerics.small import ratio
from jaxepi.numerics.trees import entry
from jaxepi.quantities.schedules import Moment, Schedule

# A function of t may hide a pulse anywhere, so it is sampled at least this often.
_FEWEST_STEPS_FOR_FUNCTIONS = 512


class Timeline(NamedTuple):
    edges: Float[Array, " edge"]
    pieces: dict[str, Int[Array, " interval"]]
    restarts: Bool[Array, " interval"]  # Whether a schedule breaks where the interval starts.
    longest_step: Float[Array, ""]

    def moment(self, interval: Int[Array, ""], fraction: Float[Array, ""]) -> Moment:
        start, end = entry(self.edges, interval), entry(self.edges, interval + 1)
        pieces = {name: entry(piece, interval) for name, piece in self.pieces.items()}
        return Moment(start + fraction * (end - start), pieces)

    def length(self, interval: Int[Array, ""]) -> Float[Array, ""]:
        return entry(self.edges, interval + 1) - entry(self.edges, interval)

    def locate(self, times: Float[Array, " time"]) -> tuple[Int[Array, " time"], Array]:
        """The interval of each time, and the fraction of it. A break belongs to the earlier."""
        if len(self.edges) == 2:
            intervals, starts, ends = jnp.zeros(len(times), jnp.int32), *self.edges
        else:
            intervals = jnp.searchsorted(self.edges[1:-1], times).astype(jnp.int32)
            starts, ends = self.edges[intervals], self.edges[intervals + 1]
        return intervals, ratio(times - starts, ends - starts)


def lay_out(
    times: Float[Array, " time"], schedules: Mapping[str, Schedule], has_function_of_time: bool
) -> Timeline:
    sources = [schedule.breaks for schedule in schedules.values()]
    limits = [jnp.min(schedule.longest_step) for schedule in schedules.values()]
    if has_function_of_time:
        sources.append(times[1:-1])
        limits.append((times[-1] - times[0]) / _FEWEST_STEPS_FOR_FUNCTIONS)
    owners: Any = np.repeat(np.arange(len(sources)), [len(source) for source in sources])
    breaks = jnp.concatenate([jnp.zeros(0), *sources])
    if len(breaks):
        order = jnp.argsort(lax.stop_gradient(breaks), stable=True)
        breaks, owners = breaks[order], jnp.asarray(owners)[order]
    passed = {name: jnp.cumsum(owners == i, dtype=jnp.int32) for i, name in enumerate(schedules)}
    # A break on the very start has already happened, and one on the very end never does.
    inside = jnp.where(
        breaks <= times[0], times[0], jnp.where(breaks >= times[-1], times[-1], breaks)
    )
    return Timeline(
        jnp.concatenate([times[:1], inside, times[-1:]]),
        {name: jnp.concatenate([jnp.zeros(1, jnp.int32), count]) for name, count in passed.items()},
        jnp.append(True, owners < len(schedules)),
        reduce(jnp.minimum, limits, jnp.full((), jnp.inf)),
    )
