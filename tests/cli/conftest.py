import pytest
from typer.testing import CliRunner

from jaxepi.cli.app import app


@pytest.fixture(scope="session")
def jaxepi():
    """Run a command in this process. An exception that would be a traceback fails the test."""

    def invoke(*arguments):
        return CliRunner().invoke(app, [*map(str, arguments)], catch_exceptions=False)

    return invoke
