import gc
import os
import warnings
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from tilespeckle import TilespeckleWarning

pytest_plugins = ["tests.s3"]

# No test may pick up real credentials, or ask a metadata service for them.
os.environ.update(AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing", AWS_EC2_METADATA_DISABLED="true")
os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """The imported modules never die, so the collector need not look through them again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def data():
    """The folder of real samples."""
    folder = os.environ.get("TILESPECKLE_TEST_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("TILESPECKLE_TEST_DATA does not name the folder of real samples")
    return Path(folder).resolve()


@pytest.fixture
def command(capsys):
    """Run the command line in this process, as a user would see it: warnings are printed, not raised."""
    from tilespeckle.cli import run

    def invoke(*arguments, status=0):
        with warnings.catch_warnings(action="always", category=TilespeckleWarning):
            found = run(list(map(str, arguments)))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return invoke
