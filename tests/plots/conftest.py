import matplotlib
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

matplotlib.use("Agg")


@pytest.fixture
def ax():
    """Axes that must also render, since matplotlib parses text only when it draws."""
    figure = Figure(figsize=(4, 3))
    yield figure.subplots()
    figure.draw_without_rendering()
    pyplot.close("all")
