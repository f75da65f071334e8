"""A model's flows and equations, for a terminal, a notebook or a web page."""

from typing import TYPE_CHECKING, Any, NamedTuple

from jaxepi.contacts.distributions import DegreeDistribution
from jaxepi.declaration.flows import Death, Flow, Infection
from jaxepi.declaration.networks import OpenNetwork, VacancyNetwork
from jaxepi.declaration.notation import (
    ONE,
    ZERO,
    Formula,
    added,
    derivative,
    mean,
    number,
    printable,
    summed,
    symbol,
)
from jaxepi.declaration.transcription import formula_of

if TYPE_CHECKING:
    from jaxepi.declaration.model import Model

_K, _J = symbol("k"), symbol("j")


class FlowLine(NamedTuple):
    """`rate` is per person in `source`. A death has no `target`."""

    kind: str
    source: str
    target: str | None
    rate: Formula


class Description(NamedTuple):
    """A model in print. The strings are plain text, which a page must escape.

    Attributes:
        heading: The kind of model and its compartments.
        facts: Its network, immunisation and parameters, by label.
        flows: A line for each flow.
        equations: One for each compartment.
        definitions: Of the symbols that the equations use.
        notes: What the remaining symbols mean.
    """

    heading: str
    facts: dict[str, str]
    flows: list[FlowLine]
    equations: list[Formula]
    definitions: list[Formula]
    notes: list[str]

    def text(self) -> str:
        arrows = [printable(f"{flow.source} -> {flow.target or '(dead)'}") for flow in self.flows]
        width = max(map(len, arrows), default=0)
        sections = {
            self.heading: [f"{label:<12}{fact}" for label, fact in self.facts.items()],
            "Flows, per person": [
                f"{arrow:<{width}}  {flow.kind:<10}  {flow.rate}"
                for arrow, flow in zip(arrows, self.flows, strict=True)
            ],
            "Equations": [equation.text for equation in self.equations],
            "where": [*(definition.text for definition in self.definitions), *self.notes],
        }
        return "\n".join(
            "\n  ".join(map(printable, [title, *lines]))
            for title, lines in sections.items()
            if lines
        )

    def latex(self) -> str:
        """An `aligned` environment: the flows as arrows, then the equations."""
        arrows = [
            rf"{symbol(flow.source).latex} &\xrightarrow{{{flow.rate.latex}}} "
            + (r"\emptyset" if flow.target is None else symbol(flow.target).latex)
            for flow in self.flows
        ]
        # A name's own spaces are escaped, so the first " = " is the equation's.
        lines = [f.latex.replace(" = ", " &= ", 1) for f in (*self.equations, *self.definitions)]
        return "\\begin{aligned}\n" + " \\\\\n".join([*arrows, *lines]) + "\n\\end{aligned}"


def facts_of(model: Any, own: dict[str, str]) -> dict[str, str]:
    immunised = {"immunised": ", then ".join(map(repr, model.immunity))} if model.immunity else {}
    return {**own, **immunised, "parameters": ", ".join(model.parameters) or "none"}


def describe_flows(model: "Model") -> Description:
    writer = _Writer(model)
    return Description(
        heading=f"Model of {', '.join(model.compartments)}",
        facts=facts_of(model, {"network": repr(model.network)}),
        flows=[
            FlowLine(type(flow).__name__.lower(), flow.source, flow.target, rate)
            for flow, rate in zip(model.flows, writer.rates, strict=True)
        ],
        equations=[writer.equation(name) for name in model.compartments],
        definitions=writer.definitions(),
        notes=writer.notes(),
    )


class _Writer:
    def __init__(self, model: "Model") -> None:
        self.model, self.network = model, model.network
        self.is_random = isinstance(model.network.contacts, DegreeDistribution)
        self.moves_links = model.network.counts_heads and model.class_count > 1
        self.channels = sorted({channel for channel in model.channels if channel is not None})
        self.death = formula_of(model.network.death, _K)
        self.rates = [self._rate(*pair) for pair in zip(model.flows, model.channels, strict=True)]

    def equation(self, name: str) -> Formula:
        pairs = list(zip(self.model.flows, self.rates, strict=True))
        change = self._births() if name == self.model.newborn else ZERO
        for flow, rate in pairs:
            change += rate * _held(flow.source) if flow.target == name else ZERO
        for flow, rate in pairs:
            change -= rate * _held(name) if flow.source == name else ZERO
        change -= self.death * _held(name)
        if self.moves_links:
            change += self._own("T").of(symbol(name)).sub(_K)
        return derivative(_held(name)).equals(change)

    def definitions(self) -> list[Formula]:
        lines = [self._theta(channel).equals(self._pressure(channel)) for channel in self.channels]
        if not self.network.is_always_full or self.death != ZERO:
            lines.append(self._living().equals(added(map(_held, self.model.compartments))))
        return [*lines, *self._link_definitions()]

    def notes(self) -> list[str]:
        first = _held(self.model.compartments[0])
        if self.network.counts_heads:
            recruits = self._own("r").sub(_K)
            notes = [f"{first} is a head count at degree k, and {recruits} a share of the recruits"]
        else:
            notes = [f"{first} is a share of the sites of degree k"]
        if self.moves_links:
            notes.append("no link is gained at the highest degree, or lost at the lowest")
        if not self.is_random:
            notes.append(
                f"{self._partner()} is the chance that a link from class k leads to class j"
            )
        if self.model.immunity:
            notes.append(f"{self._own('v').sub(_K)} is the immunised share")
        return notes

    def _own(self, name: str) -> Formula:
        """One of our symbols, lengthened if the user has taken it."""
        taken = {*self.model.compartments, *self.model.parameters, *self.model.optional_parameters}
        while name in taken:
            name += name[-1]
        return symbol(name)

    def _living(self, degree: Formula = _K) -> Formula:
        return self._own("N").sub(degree)

    def _partner(self) -> Formula:
        return self._own("P").of(_J.given(_K))

    def _theta(self, channel: int) -> Formula:
        theta = self._own("Theta")
        if len(self.channels) > 1:
            theta = theta.sub(number(self.channels.index(channel) + 1))
        return theta if self.is_random else theta.sub(_K)

    def _rate(self, flow: Flow, channel: int | None) -> Formula:
        rate = formula_of(flow.rate, _K)
        if channel is None or not isinstance(flow, Infection):
            return rate
        unprotected = ONE - self._own("v").sub(_K) if self.model.immunity else ONE
        return rate * unprotected * formula_of(flow.susceptibility, _K) * self._theta(channel)

    def _pressure(self, channel: int) -> Formula:
        flow, degree = self.model.flows[channel], _K if self.is_random else _J
        assert isinstance(flow, Infection)
        pairs = zip(flow.by, flow.by_weights, strict=True)
        spreaders = added(formula_of(weight, degree) * _held(by, degree) for by, weight in pairs)
        infectivity = formula_of(flow.infectivity, degree)
        if self.network.counts_heads:
            return summed(infectivity * spreaders, _K) / summed(_K * self._living(), _K)
        if self.is_random:
            return mean(infectivity * spreaders) / mean(_K)
        per_link = ONE if infectivity == _J else infectivity / _J
        return summed(self._partner() * per_link * spreaders, _J)

    def _births(self) -> Formula:
        if isinstance(self.network, OpenNetwork):
            return formula_of(self.network.recruitment, _K) * self._own("r").sub(_K)
        if isinstance(self.network, VacancyNetwork):
            return formula_of(self.network.birth, _K) * (ONE - self._living())
        return self._dying(_K)

    def _dying(self, degree: Formula) -> Formula:
        deaths = [flow for flow in self.model.flows if isinstance(flow, Death)]
        extra = added(formula_of(flow.rate, degree) * _held(flow.source, degree) for flow in deaths)
        return formula_of(self.network.death, degree) * self._living(degree) + extra

    def _link_definitions(self) -> list[Formula]:
        if not self.moves_links or not isinstance(self.network, OpenNetwork):
            return []
        gain, loss, any_one = self._own("g"), self._own("l"), self._own("X")
        moved = added(
            rate.sub(k) * any_one.sub(k) for rate, k in [(gain, _K - ONE), (loss, _K + ONE)]
        )
        moved -= (gain.sub(_K) + loss.sub(_K)) * any_one.sub(_K)
        brought = summed(_J * formula_of(self.network.recruitment, _J) * self._own("r").sub(_J), _J)
        attracting = summed(formula_of(self.network.attachment, _J) * self._living(_J), _J)
        breaking = self.death
        if self._dying(_J) != self.death * self._living(_J):
            breaking = summed(_J * self._dying(_J), _J) / summed(_J * self._living(_J), _J)
        return [
            self._own("T").of(any_one).sub(_K).equals(moved),
            gain.sub(_K).equals(formula_of(self.network.attachment, _K) * (brought / attracting)),
            loss.sub(_K).equals(_K * breaking),
        ]


def _held(compartment: str, degree: Formula = _K) -> Formula:
    return symbol(compartment).sub(degree)
