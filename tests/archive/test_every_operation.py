"""Fail the k-th operation on storage. Nothing that was stored is lost or worse, then or after one more good run.

A seeded sample of the operations is tried. TILESPECKLE_TEST_OUTAGES=all tries every one; `-s` prints the counts.
"""

import os
import random
import re
import shutil
import warnings
from contextlib import suppress
from functools import cache

import pytest
import rasterio
import xarray as xr
from zarr.core.buffer.cpu import Buffer
from zarr.storage import MemoryStore

import tilespeckle as ts
from tests.outages import KINDS, S3, Disk, Outage
from tests.scenes import scene
from tilespeckle.io.storage import handles
from tilespeckle.store import commit

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tilespeckle.errors.TilespeckleWarning")]

SHAPE = 64, 80
KUAN = 'name = "kuan"\nlooks = 4.4\nrho_x = 0\nspan = 4'


class Job:
    """Work that is done to an output, which `prepare` has brought to its state before."""

    def __init__(self, home, storage):
        self.home, self.storage, self.incoming = home, storage, home / "incoming"
        self.incoming.mkdir()

    def add(self, *days, **options):
        for day in days:
            scene(self.incoming, day, SHAPE, **options)

    def is_sound(self):
        return True


class Night(Job):
    filter = KUAN

    def configure(self, filter):
        tables = f'[input]\nsource = "incoming"\n[filter]\n{filter}\n[output]\npath = "{self.storage.url}"\n'
        (self.home / "recipe.toml").write_text(f"{tables}[compute]\nworkers = 1\n")

    def begin(self, *days, keep_inputs=False):
        """An archive to which its owner has added a variable, an attribute and a file."""
        self.configure(self.filter)
        self.add(*days)
        (report,) = ts.run(self.home / "recipe.toml").stores
        mine = 2 * xr.open_zarr(report.path).VV.drop_vars("spatial_ref").drop_attrs().drop_encoding().load()
        with warnings.catch_warnings(action="ignore"):
            mine.to_dataset(name="mine").assign_attrs(site="delta").to_zarr(report.path, mode="a")
        self.store = report.path.rpartition("/")[2]
        self.storage.restore(self.storage.save() | {f"{self.store}/NOTES.txt": b"mine"})
        for path in [] if keep_inputs else list(self.incoming.iterdir()):
            path.unlink()

    def run(self):
        """Return whether it went well. Its operator then deletes the scenes that were taken in."""
        summary = ts.run(self.home / "recipe.toml")
        self.taken = [path for store in summary.stores for path in store.new_scenes]
        return summary.ok

    def is_sound(self):
        return ts.verify(self.storage.url).ok

    def holdings(self, files):
        """What readers find, by name: each date of each variable, the user's own things, and the copies of inputs."""
        found = {}
        for store in {key.split("/")[0] for key in files if re.fullmatch(r"[^./][^/]*/\.zmetadata", key)}:
            own = {key.partition("/")[2]: content for key, content in files.items() if key.startswith(f"{store}/")}
            dataset = xr.open_zarr(MemoryStore({key: Buffer.from_bytes(own[key]) for key in own}), chunks=None)
            for name, array in dataset.data_vars.items():
                for plane in array if array.ndim == 3 else ():
                    with suppress(RuntimeError):  # its checksum fails, so it is not held
                        valid = plane.load().dropna("x", how="all")
                        if valid.size:
                            found[name, int(plane.time.dt.day)] = valid.values.tobytes(), float(valid.x[0])
            found |= {"site": dataset.attrs["site"]} if "site" in dataset.attrs else {}
            found |= {
                key: own[key] for key in own if key == "NOTES.txt" or re.search(r"recent/\w+/[\w/.]+(?<!partial)$", key)
            }
        return found


class FirstRun(Night):
    def prepare(self):
        self.configure(self.filter)
        self.add(1, 2, 3)


class Append(Night):
    def prepare(self):
        self.begin(1, 2, 3, 4, 5, 6)
        self.add(7)


class LateScene(Night):
    def prepare(self):
        self.begin(1, 2, 4, 5)
        self.add(3)


class GrowingGrid(Night):
    def prepare(self):
        self.begin(1, 2, 3)
        self.add(4, left=-8)


class Reprocessing(Night):
    def prepare(self):
        self.begin(1, 2, 3, keep_inputs=True)
        self.configure(KUAN.replace("kuan", "lee"))

    def run(self):
        return ts.run(self.home / "recipe.toml", reprocess=True).ok


class Repair(Night):
    def prepare(self):
        self.begin(1, 2, 3, keep_inputs=True)
        files = self.storage.save()
        del files[f"{self.store}/VV/1.0.0"]
        files[f"{self.store}/VV/2.0.0"] = files[f"{self.store}/VV/2.0.0"][:-9] + bytes(9)
        self.storage.restore(files)

    def run(self):
        return ts.verify(self.storage.url, repair=True).ok


class GeoTiff(Job):
    days, name = (1,), "clean.tif"

    def prepare(self):
        self.add(*self.days)
        self.run("lee")

    def run(self, filter="kuan"):
        clean = ts.despeckle(ts.open_stack(self.incoming), filter, noise=ts.NoiseModel(4.4))
        ts.write(clean, f"{self.storage.url}/{self.name}", format="cog", overwrite=True)
        return True

    def holdings(self, files):
        found = {}
        for key in (key for key in files if not key.startswith(".") and "/." not in key):
            with rasterio.MemoryFile(files[key]) as file, file.open() as raster:
                found[key] = raster.read().tobytes()
        return found


class FolderOfGeoTiffs(GeoTiff):
    days, name = (1, 2), "dates"


class DefaultAppend(Append):
    filter = ""


class DefaultLateScene(LateScene):
    filter = ""


JOBS = FirstRun, Append, LateScene, GrowingGrid, Reprocessing, Repair, GeoTiff, FolderOfGeoTiffs


class Trials:
    """Runs of one job. A state of the storage that has been judged already is not judged again."""

    def __init__(self, job):
        self.job, self.storage = job, job.storage
        job.prepare()
        self.inputs = shutil.copytree(job.incoming, job.home / "inputs", copy_function=os.link)
        self.files, self.judged = self.storage.save(), set()
        self.holdings = cache(lambda state: job.holdings(dict(state)))
        self.before = self._held()
        assert job.run()
        self.after = self._held()
        assert self.after != self.before
        self.is_sound = cache(lambda state: job.is_sound())

    def _state(self):
        """Drafts and locks differ in every run, in ways that do not matter."""
        files = {re.sub(r"\w+\.partial", "draft.partial", key): content for key, content in self.storage.save().items()}
        return frozenset((key, content[:1] if key.endswith(".lock") else content) for key, content in files.items())

    def _held(self):
        return self.holdings(self._state())

    def run(self, outage):
        """Return whether the run went well."""
        self.storage.restore(self.files)
        for path in self.inputs.iterdir():
            with suppress(FileExistsError):
                os.link(path, self.job.incoming / path.name)
        handles.close_idle_handles()
        self.job.taken = []
        with suppress(ts.TilespeckleError), self.storage.failing(outage):
            return self.job.run()
        return False

    def check(self, outage):
        is_ok, state = self.run(outage), self._state()
        if (verdict := (is_ok, state, tuple(self.job.taken))) in self.judged:
            return is_ok
        self.judged.add(verdict)
        self._check_nothing_lost(state)
        if is_ok:
            self._check_done(state)
        for path in self.job.taken:
            os.remove(path)
        assert self.job.run()
        self._check_done(self._state())
        return is_ok

    def _check_nothing_lost(self, state):
        held = self.holdings(state)
        # A bucket shows fewer dates while a whole replacement is being copied over a store, but never wrong ones.
        is_moving = isinstance(self.storage, S3) and any(
            key.endswith(".new/.tilespeckle/move.json") for key, _ in state
        )
        for name in self.before.keys() & self.after.keys():
            if name in held or not is_moving:
                assert held.get(name) in (self.before[name], self.after[name]), f"{name} is lost or wrong"

    def _check_done(self, state):
        held = self.holdings(state)
        assert [name for name in self.after if held.get(name) != self.after[name]] == []
        assert [name for name in held.keys() - self.after.keys() if "recent/" not in name] == []
        assert self.is_sound(state)


def sweep(job, sample):
    trials = Trials(job)
    for kind in KINDS:
        counting = Outage(kind)
        assert trials.run(counting)
        starts = range(counting.count)
        if os.environ.get("TILESPECKLE_TEST_OUTAGES") != "all":
            starts = random.Random(f"{type(job).__name__} {kind}").sample(starts, min(sample, len(starts)))
        struck = failed = 0
        for start in starts:
            try:
                failed += not trials.check(outage := Outage(kind, start))
            except Exception as error:
                error.add_note(f"The outage was {kind}, from operation {start} of {counting.count}.")
                raise
            struck += outage.failures > 0
        assert struck > len(starts) / 2
        name = f"{type(job.storage).__name__}, {type(job).__name__}, {kind}"
        print(f"\n{name}: {len(starts)} tried, {struck} struck, {failed} runs failed", flush=True)


@pytest.mark.parametrize("job", [*JOBS, DefaultAppend, DefaultLateScene])
def test_on_disk(job, tmp_path):
    sweep(job(tmp_path, Disk(tmp_path)), sample=12)


@pytest.mark.parametrize(
    "s3_endpoint", ["seaweedfs" if os.environ.get("TILESPECKLE_TEST_S3") else "moto"], indirect=True
)
@pytest.mark.parametrize("job", JOBS)
def test_on_s3(job, tmp_path, s3, monkeypatch):
    monkeypatch.setattr(commit, "MOVE_PAUSES", (0, 0))
    sweep(job(tmp_path, S3(s3)), sample=4)
