import json
from pathlib import Path

import pytest

import tilespeckle as ts
from tests.scenes import scene
from tests.sweeps import sweep

RECIPE = """
[input]
source = "incoming"
[filter]
{filter}
[output]
path = "{path}"
"""


# For a test that holds whatever the filter is. Any other gets `kuan` with given looks, whose bits are easy to foresee.
either_recipe = sweep("archive", ["default", "kuan"], indirect=True)


def at_once(folder, name="kuan", span=3):
    return ts.despeckle(ts.open_stack(folder), name, noise=ts.NoiseModel(4.4), span=span).compute()


def days(report):
    return [int(date[8:10]) for date in report["dates_written"]]


class Archive:
    def __init__(self, home, command):
        self.home, self.command, self.incoming = home, command, home / "incoming"
        self.incoming.mkdir(parents=True)
        self.configure()

    def configure(self, more="span = 3\nlooks = 4.4\nrho_x = 0", name="kuan", path="archive"):
        filter = f'name = "{name}"\ntemporal = "geometric"\n{more}' if name else more
        (self.home / "recipe.toml").write_text(RECIPE.format(filter=filter, path=path))

    def state(self, line):
        """Add a line to the recipe's [input]."""
        recipe = self.home / "recipe.toml"
        recipe.write_text(recipe.read_text().replace("[filter]", f"{line}\n[filter]"))

    def clear(self):
        for path in self.incoming.iterdir():
            path.unlink()

    def add(self, *days, **options):
        return [scene(self.incoming, day, **options) for day in days]

    def run(self, *flags, status=0):
        self.printed = self.command("run", self.home / "recipe.toml", *flags, status=status)
        return json.loads(self.printed.out)

    def report(self, *flags, status=0):
        (store,) = self.run(*flags, status=status)["stores"]
        return store

    @property
    def store(self):
        (store,) = Path(self.home, "archive").glob("[!.]*.zarr")
        return store


@pytest.fixture
def archive(tmp_path, command, request):
    archive = Archive(tmp_path / "home [1]", command)
    if getattr(request, "param", None) == "default":
        archive.configure("", name=None)
    return archive
