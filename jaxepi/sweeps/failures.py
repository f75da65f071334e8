"""Why points failed: the first example of each cause."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxepi.numerics.verdict import Verdict
from jaxepi.quantities.parameters import with_schedule_names
from jaxepi.solving.initial import initial_names
from jaxepi.sweeps.job import Job
from jaxepi.sweeps.space import Points


class Failure(NamedTuple):
    """`cause` is the message without its values, and `number` that of the point."""

    number: int
    cause: str
    message: str


def failures_in(job: Job, points: Points, verdicts: Verdict, start: int) -> list[Failure]:
    """Read a batch of verdicts on the host. A mistake that no swept value can mend is raised."""
    if not np.any(verdicts.failure):
        return []
    failures = []
    for code, row in zip(*np.unique(verdicts.failure, return_index=True), strict=True):
        point = {name: column[row] for name, column in points.items()}
        verdict = Verdict(code, verdicts.value[row], verdicts.reasons)
        if error := verdict.explain({**job.fixed, **point}):
            cause, names, _ = verdicts.reasons[code - 1]
            if isinstance(error, ValueError) and start == 0 and np.all(verdicts.failure):
                _raise_unless_swept(error, names, job, points)
            failures.append(Failure(start + int(row), cause, f"At {_show(point)}: {error}"))
    return failures


def earliest(failures: Iterable[Failure]) -> list[Failure]:
    """One of each cause, whatever the order in which chunks finished."""
    return sorted({failure.cause: failure for failure in sorted(failures, reverse=True)}.values())


def describe(failures: Iterable[Failure]) -> str:
    return "\n".join(failure.message for failure in failures)


def _raise_unless_swept(error: Exception, names: tuple[str, ...], job: Job, points: Points) -> None:
    if not names and job.initial is not None and "initial" in str(error):
        names = ("initial", *initial_names(job.initial))
    if names and {*points, "population"}.isdisjoint(with_schedule_names(names, job.fixed)):
        raise error


def _show(point: Points) -> str:
    return ", ".join(
        f"{name} = {'[...]' if value.ndim else format(value, '.6g')}"
        for name, value in point.items()
    )
