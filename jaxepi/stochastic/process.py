"""One exact run of the random process.

Each site proposes events at a rate that depends on its own condition alone, as if all its
neighbours could be infected. A proposal is kept with the ratio of the true rate to that one.
Such thinning is exact, and makes the cost of an event independent of the number of neighbours.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, UInt64

from jaxepi.stochastic.hazards import Hazards
from jaxepi.stochastic.sampling import (
    Tree,
    choose,
    find_leaf,
    read,
    set_leaf,
    sum_tree,
    uniform,
    write,
)
from jaxepi.stochastic.sites import Links

SOUND, ENDLESS, ABOVE_CEILING = range(3)

# A run is given up once it has made the first number of proposals and still faces the second.
_PROPOSALS_ON_TRUST = 20_000_000
MOST_PROPOSALS = 1e11


class Stretch(NamedTuple):
    """The time between two breaks of schedules, in which the reports `first` to `last - 1` fall."""

    start: Float[Array, ""]
    end: Float[Array, ""]
    first: Int[Array, ""]
    last: Int[Array, ""]
    proposals: Float[Array, "degree condition option"]
    hazards: Callable[[Float[Array, ""]], Hazards]


class Run(NamedTuple):
    """`tally` counts the sites in each condition, and then the infections so far."""

    conditions: Int[Array, " node"]
    tally: Int[Array, " condition+1"]
    reports: Int[Array, "time condition+1"]
    stream: UInt64[Array, ""]
    proposed: Int[Array, ""]
    status: Int[Array, ""]


class _Event(NamedTuple):
    node: Int[Array, ""]
    before: Int[Array, ""]
    after: Int[Array, ""]
    is_infection: Bool[Array, ""]
    exceeds_ceiling: Bool[Array, ""]


class _Pending(NamedTuple):
    """A run, with its next proposal and the time of that."""

    run: Run
    tree: Tree
    time: Float[Array, ""]
    event: _Event


def start_run(conditions: Array, stream: Array, condition_count: int, time_count: int) -> Run:
    tally = jnp.stack([jnp.sum(conditions == c) for c in range(condition_count + 1)])
    reports = jnp.zeros((time_count, len(tally)), tally.dtype)
    return Run(conditions, tally, reports, stream, jnp.zeros((), int), jnp.zeros((), np.int32))


def cross(run: Run, stretch: Stretch, links: Links, times: Float[Array, " time"]) -> Run:
    """Waiting times have no memory, so the clock may start afresh with each stretch."""
    busy = jnp.sum(stretch.proposals, axis=2)

    def look_ahead(run: Run, tree: Tree, time: Array) -> _Pending:
        chance, stream = uniform(run.stream)
        time = time - jnp.log(chance) / tree[1]
        event, stream = _propose(run._replace(stream=stream), tree, stretch, links, time)
        is_endless = tree[1] * (stretch.end - time) > MOST_PROPOSALS
        status = jnp.select(
            [
                run.status != SOUND,
                event.exceeds_ceiling & (time < stretch.end),
                is_endless & (run.proposed > _PROPOSALS_ON_TRUST),
            ],
            [run.status, np.int32(ABOVE_CEILING), np.int32(ENDLESS)],
        )
        return _Pending(run._replace(stream=stream, status=status), tree, time, event)

    def step(now: _Pending) -> _Pending:
        """Writes come before all reads. In the other order, XLA copies each array in every step."""
        event = now.event
        weight = read(busy, read(links.classes, event.node), event.after)
        tree = set_leaf(now.tree, event.node, weight, event.after != event.before)
        return look_ahead(_applied(now.run, event), tree, now.time)

    def report(index: Array, now: _Pending) -> _Pending:
        stop = jnp.where(index < stretch.last, read(times, index), stretch.end)
        now = lax.while_loop(lambda now: (now.time < stop) & (now.run.status == SOUND), step, now)
        # The last pass only finishes the stretch; the next writes over what it leaves.
        return now._replace(
            run=now.run._replace(reports=write(now.run.reports, index, now.run.tally))
        )

    tree = sum_tree(jax.vmap(lambda *place: read(busy, *place))(links.classes, run.conditions))
    first = look_ahead(run, tree, stretch.start)
    return lax.fori_loop(stretch.first, stretch.last + 1, report, first).run


def _propose(
    run: Run, tree: Tree, stretch: Stretch, links: Links, time: Array
) -> tuple[_Event, UInt64[Array, ""]]:
    """One random mass picks the site, its option and the outcome; another picks the link."""
    chance, stream = uniform(run.stream)
    along, stream = uniform(stream)
    hazards = stretch.hazards(time)
    count = hazards.own.shape[1]

    node, mass = find_leaf(tree, chance * tree[1])
    place = read(links.classes, node), read(run.conditions, node)
    option, mass = choose(read(stretch.proposals, *place), mass)
    # Rounding may leave the mass beyond every site or option, and then nothing happens.
    is_real = (node < len(links.classes)) & (option < hazards.own.shape[2])
    rate = read(hazards.own, *place, option)

    first, last = read(links.starts, node), read(links.starts, node + 1)
    partner = read(links.neighbours, first + (along * (last - first)).astype(np.int32))
    reached = read(links.classes, partner), read(run.conditions, partner)
    catching = rate * read(hazards.catching, *reached, option - count)
    caught, _ = choose(catching, mass)

    is_contact = option >= count
    happens = is_real & jnp.where(is_contact, caught < count, mass < rate)
    before = jnp.where(is_contact, reached[1], place[1])
    true_rate = jnp.where(is_contact, sum(catching), rate)
    event = _Event(
        node=jnp.where(is_contact, partner, node),
        before=before,
        after=jnp.where(happens, jnp.where(is_contact, caught, option), before),
        is_infection=happens & is_contact,
        exceeds_ceiling=is_real & (true_rate > 1.000001 * read(stretch.proposals, *place, option)),
    )
    return event, stream


def _applied(run: Run, event: _Event) -> Run:
    rows = np.arange(len(run.tally), dtype=np.int32)
    gained = (rows == event.after) | ((rows == rows[-1]) & event.is_infection)
    return run._replace(
        conditions=write(run.conditions, event.node, event.after),
        tally=run.tally + gained - (rows == event.before),
        proposed=run.proposed + 1,
    )
