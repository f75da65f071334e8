"""Every Python snippet in the README and the docs runs, a page at a time."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import jaxepi as je

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def snippets(page):
    """Each is padded to its own line, so that a traceback points into the page."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^```python\n(.*?)^```", text, re.MULTILINE | re.DOTALL)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


@pytest.mark.parametrize("page", filter(snippets, PAGES), ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    try:
        for snippet in snippets(page):
            exec(compile(snippet, page, "exec"), namespace)
    finally:
        plt.close("all")
    assert namespace["je"] is je


def test_the_reference_lists_every_public_name():
    listed = re.findall(r"^::: jaxepi\.(\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE)
    assert set(je.__all__) <= {name.split(".")[-1] for name in listed}
