import os
from pathlib import Path

import pytest
from hypothesis import settings

import jaxepi

jaxepi.configure(cores=2)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("JAXEPI_TEST_DATA")
    if not folder:
        pytest.skip("JAXEPI_TEST_DATA does not name a folder of real data files")
    return Path(folder).resolve()
