import fcntl
import shutil
import tarfile

import pytest

from tests.released import scenarios
from tests.released.make import COMMITS, HERE, HOMES


@pytest.fixture(scope="session")
def extracted_cases(tmp_path_factory):
    directory = tmp_path_factory.mktemp("released")
    for commit in COMMITS:
        with tarfile.open(HERE / f"{commit}.tar.xz") as bundle:
            bundle.extractall(directory, filter="data")
    return directory


@pytest.fixture
def home(name, extracted_cases, tmp_path):
    """A copy of the case `name`, at the path that its stores record. A lock keeps other processes off that path."""
    HOMES.mkdir(exist_ok=True)
    with open(HOMES / f"{name}.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        (link := HOMES / name).unlink(missing_ok=True)
        link.symlink_to(shutil.copytree(extracted_cases / name, tmp_path / name))
        yield link
        link.unlink()


@pytest.fixture
def scenario(name):
    scenario = scenarios.SCENARIOS[name]
    if scenario.uses_pyramid_codec:
        pytest.importorskip("constriction")
    return scenario


@pytest.fixture
def released_revisions(monkeypatch):
    """Give the classical code the revisions of 0.3.0, and the default filter a newer one, whatever they are today."""
    revisions = {
        "filters.local.Kuan": 1,
        "filters.local.Boxcar": 1,
        "temporal.geometric.Geometric": 2,
        "pipeline.polarimetric.MatrixMethod": 2,
        "pipeline.radiometry.Intensity": 2,
        "filters.learned.filter.Learned": "newer",
    }
    for class_path, revision in revisions.items():
        monkeypatch.setattr(f"tilespeckle.{class_path}.revision", revision)
