"""Every public name is a promise. Lines may be added to public_api.txt, and never taken away.

To renew it after an addition: python -m tests.test_public_api > tests/public_api.txt
"""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import jaxepi as je

HERE = Path(__file__).parent
# Of these classes' many members, only these are public.
MEMBERS = {
    "Model": ("compartments", "parameters", "infectious", "infected", "vector_field"),
    "CustomModel": ("compartments", "parameters", "vector_field"),
    "Empirical": ("from_graph", "degrees", "probabilities"),
    "Correlated": ("from_graph",),
    "Observations": ("times", "prevalence", "kind", "missing"),
}


def signature(function):
    plain = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    shown = [p for p in plain if p.name != "self" and not p.name.startswith("_")]
    return str(inspect.Signature(shown))


def members(owner, names):
    fields = [field.name for field in dataclasses.fields(owner)] if names else []
    for name in names:
        member = None if name in fields else getattr(owner, name)
        yield f"{owner.__name__}.{name}{signature(member) if callable(member) else ''}"


def result_members(result):
    fields = dataclasses.fields(result) if dataclasses.is_dataclass(result) else ()
    for name in sorted({*vars(result), *(field.name for field in fields)}):
        member = inspect.getattr_static(result, name, None)
        documented = member is not None or re.search(rf"^ +{name}: ", result.__doc__, re.MULTILINE)
        if documented and not name.startswith("_"):
            yield f"{result.__name__}.{name}{signature(member) if callable(member) else ''}"


def surface():
    for name in sorted(je.__all__):
        value = getattr(je, name)
        if inspect.ismodule(value):
            yield from (f"{name}.{n}{signature(getattr(value, n))}" for n in value.__all__)
        elif value is je.SolveError:
            yield name
        else:
            yield name + signature(value.__init__ if inspect.isclass(value) else value)
            yield from members(value, MEMBERS.get(name, ()))
    reference = (HERE.parent / "docs" / "api.md").read_text()
    for path in re.findall(r"^::: (jaxepi\.\w+\.\S+)", reference, re.MULTILINE):
        yield from result_members(pkgutil.resolve_name(path))


def test_names_and_signatures_are_as_promised():
    assert list(surface()) == (HERE / "public_api.txt").read_text().splitlines()


if __name__ == "__main__":
    print("\n".join(surface()))
