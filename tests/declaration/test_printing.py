import re
from xml.etree import ElementTree

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.mathtext import MathTextParser

import jaxepi as je

DEGREES = je.Empirical([1, 2, 3], [0.5, 0.3, 0.2])
MIXING = np.array([[0.3, 0.2, 0], [0.2, 0.1, 0.3], [0, 0.3, 0.3]]) / [[0.5], [0.6], [0.6]]
FLOWS = [
    je.Infection(
        "S", "E", {"E": 0.5, "I": "w"}, "beta", infectivity=lambda k, w: k**w / (1 + k * k)
    ),
    je.Transition("E", "I", lambda k, w: jnp.exp(-(w - k) / 2) ** 2),
    je.Infection("I", "S", "E", 0.3, susceptibility=1),
    je.Death("I", lambda w, beta: 3 - (w - beta) / (w * beta + 1)),
]
NETWORKS = [
    je.StaticNetwork(DEGREES, "w"),
    je.VacancyNetwork(je.Correlated(DEGREES, MIXING), 0.7, 0.1),
    je.OpenNetwork(DEGREES, 5.0, "w", attachment="k"),
]


class Printed:
    """Computes with the printed text, as a reader would."""

    def __init__(self, model, state, params):
        self.names = {**params, "exp": np.exp, "r": lambda k: [0.5, 0.3, 0.2][k - 1]}
        self.names["P"] = lambda j, k: MIXING[k - 1, j - 1]
        self.names["sum"] = lambda term: sum(map(term, (1, 2, 3)))
        self.names["mean"] = lambda term: sum(self.names["r"](k) * term(k) for k in (1, 2, 3))
        for name, row in zip(model.compartments, state, strict=True):
            self.names[name] = lambda k, row=row: row[k - 1] if 1 <= k <= 3 else 0
        for definition in sorted(model.describe().definitions, key=lambda d: d.text[0] != "N"):
            left, right = map(self.as_python, definition.text.split(" = "))
            right = {"g(k)": f"(k < 3) * {right}", "l(k)": f"(1 < k < 4) and {right}"}.get(
                left, right
            )
            name, *calls = left.replace(")", "").split("(")
            self.names[name] = eval("".join(f"lambda {c}: " for c in calls) + right, self.names)

    def as_python(self, text):
        text = re.sub(r"Theta\[(\d)\]", r"Theta\1", text).replace("mean(", "mean(lambda k: ")
        text = re.sub(r"sum_(\w)\(", r"sum(lambda \1: ", text).replace("^", "**")
        return text.translate(str.maketrans("[]|", "(),"))

    def value(self, equation):
        right = self.as_python(equation.text.split(" = ")[1])
        return [eval(right, {**self.names, "k": k}) for k in (1, 2, 3)]


@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: type(network).__name__)
def test_the_printed_equations_are_those_that_are_solved(network):
    model, params = je.Model(FLOWS, network), dict(beta=0.8, w=0.4)
    state = np.random.default_rng(0).uniform(0.1, 0.3, (3, 3))
    printed = Printed(model, state, params)
    found = [printed.value(equation) for equation in model.describe().equations]
    np.testing.assert_allclose(found, jax.jit(model.vector_field)(0, state, params), rtol=1e-12)


@pytest.mark.core
def test_what_a_terminal_and_a_notebook_show():
    model = je.immunise(je.models.sis(je.PowerLaw("exponent", 50)), je.Targeted("coverage"))
    assert str(model) == repr(model) and repr(model).isascii()
    assert "StaticNetwork(PowerLaw('exponent', max_degree=50), death=0)" in repr(model)
    assert "dI[k]/dt = transmission*(1 - v[k])*k*Theta*S[k] - recovery*I[k]" in repr(model)
    assert r"I &\xrightarrow{\mathrm{recovery}} S" in model._repr_latex_()
    assert repr(model.flows[0]) == "Infection('S', 'I', by='I', rate='transmission')"


def test_a_function_that_is_not_arithmetic_is_shown_by_name():
    def capped(k, most):
        return jnp.where(k > most, most, k)

    assert "mean(capped(k, most)*I[k])" in repr(je.models.static_sirs(DEGREES, infectivity=capped))


@pytest.mark.parametrize("name", ["<script>&", r"}$\input{x}%#", "a_b^c ~-", "x\n\x1b[31m", "β"])
def test_names_stay_text(name):
    model = je.Model([je.Infection("S", name, name, name + "2")], je.StaticNetwork(DEGREES))
    assert model._repr_latex_().replace(r"\$", "").count("$") == 4
    assert not re.search(r"[\x1b]|<script|\\input", model._repr_latex_())
    assert "\x1b" not in repr(model)
    for formula in model.describe().equations:
        tags = {element.tag for element in ElementTree.fromstring(formula.mathml).iter()}
        assert tags <= {"mrow", "mi", "mo", "mn", "msub", "mfrac"}
        braces = re.sub(r"\\[{}]", "", formula.latex)
        assert braces.count("{") == braces.count("}")


def test_the_latex_parses():
    description = je.Model(FLOWS, NETWORKS[2]).describe()
    for formula in (description.equations[1], *description.definitions[:1]):
        assert MathTextParser("path").parse(f"${formula.latex}$").width > 0
