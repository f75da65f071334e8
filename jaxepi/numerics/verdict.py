"""Failure as a value: computed under `jit` and `vmap`, raised wherever it is concrete."""

from collections.abc import Iterable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxepi.numerics.settings import float_type


class SolveError(RuntimeError):
    """A solve failed. The message names the cause and the remedy."""


class _Reason(NamedTuple):
    message: str
    names: tuple[str, ...]
    error: type[Exception]


class Verdict(eqx.Module):
    """The first of a series of checks that failed, if any. Join verdicts with `&`."""

    failure: Int[Array, ""]  # Counts from 1; 0 means that every check passed.
    value: Float[Array, ""]
    reasons: tuple[_Reason, ...] = eqx.field(static=True)

    @property
    def ok(self) -> Bool[Array, ""]:
        return self.failure == 0

    def __and__(self, later: "Verdict") -> "Verdict":
        failure = jnp.where(self.ok & ~later.ok, later.failure + len(self.reasons), self.failure)
        value = jnp.where(self.ok, later.value, self.value)
        return Verdict(failure, value, self.reasons + later.reasons)

    def first(self) -> "Verdict":
        """Collapse a batch of verdicts into its first failure."""
        index = jnp.argmin(self.ok)
        return Verdict(self.failure[index], self.value[index], self.reasons)

    def explain(self, params: Mapping[str, Any]) -> Exception | None:
        """The error to raise. None if all is well, or if the outcome is still being traced."""
        if is_traced(self.failure) or not (failure := int(self.failure)):
            return None
        reason = self.reasons[failure - 1]
        value = "out of range" if is_traced(self.value) else f"{float(self.value):.6g}"
        given = [_show(name, params[name]) for name in reason.names if name in params]
        source = f" It comes from {', '.join(given)}." if given else ""
        return reason.error(reason.message.replace("{value}", value) + source)

    def throw(self, params: Mapping[str, Any]) -> None:
        if error := self.explain(params):
            raise error


def require(
    passed: ArrayLike,
    message: str,
    value: ArrayLike = 0.0,
    *,
    names: Iterable[str] = (),
    error: type[Exception] = ValueError,
) -> Verdict:
    """Check that `passed` holds everywhere. `{value}` in the message shows an offending value."""
    passed, value = jnp.broadcast_arrays(passed, jax.lax.stop_gradient(value))
    offender = jnp.max(jnp.where(passed, -jnp.inf, value.astype(float_type())))
    offender = jnp.where(jnp.any(~passed & jnp.isnan(value)), jnp.nan, offender)
    failure = jnp.any(~passed).astype(jnp.int32)
    return Verdict(failure, offender, (_Reason(message, tuple(names), error),))


def all_of(verdicts: Iterable[Verdict]) -> Verdict:
    passed = Verdict(jnp.zeros((), jnp.int32), jnp.zeros((), float_type()), ())
    return reduce(Verdict.__and__, verdicts, passed)


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def _show(name: str, value: Any) -> str:
    if isinstance(value, eqx.Module) or is_traced(value) or np.ndim(value):
        return name
    return f"{name} = {float(value):.6g}"
