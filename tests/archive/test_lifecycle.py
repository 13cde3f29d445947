"""Any life of an archive, with kills and outages, leaves a store that verifies, holds every good date, and never
gets worse.

Set TILESPECKLE_TEST_LIVES to a larger number for a long run.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, precondition, rule, run_state_machine_as_test

import tilespeckle as ts
from tests.outages import KINDS, Outage, on_disk
from tests.scenes import corrupt, geotiff, pixels
from tests.store.faults import Cut, failing

SHAPE, MARGIN = (48, 64), 3
GROUND = 0.1 * np.exp(np.kron(np.random.default_rng(0).normal(0, 0.6, (24, 35)), np.ones((2, 2))))
DAYS = st.integers(1, 16)


def level(day):
    """Dates differ by a fifth, so that one cannot pass for another."""
    return 1.2**day


class Life(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root = Path(tempfile.mkdtemp())
        self.home = self.root / "home"
        (self.home / "incoming").mkdir(parents=True)
        self.files = {}  # the good scene of each day that is among the input
        self.coverage = {}  # the pixels that each day must have once a run has ended
        self.stored = set()  # the days whose present scene a run has taken in
        self.errors = {}  # of each day, since its scene last changed
        self.count = 0

    def teardown(self):
        try:
            self.night()
        finally:
            shutil.rmtree(self.root)

    @initialize(span=st.sampled_from([3, 4, 8, None]), zarr_format=st.sampled_from([2, 2, 2, 3]))
    def begin(self, span, zarr_format):
        """With no span, the recipe has no options."""
        filter = f'[filter]\nname = "kuan"\nwindow = 3\nspan = {span}\n' if span else ""
        output = f'[output]\npath = "archive"\nzarr_format = {zarr_format}\n'
        (self.home / "recipe.toml").write_text(f'[input]\nsource = "incoming"\n{filter}{output}')

    def _scene(self, name, day, left=0, rows=SHAPE[0], **profile):
        self.count += 1
        ground = GROUND[:rows, MARGIN + left :][:, : SHAPE[1]] * level(day)
        values = ground * np.random.default_rng(self.count).gamma(4.4, 1 / 4.4, ground.shape)
        return geotiff(self.home / "incoming" / name, values, left, **profile)

    @rule(days=st.lists(DAYS, min_size=1, max_size=5), left=st.integers(-MARGIN, MARGIN), half=st.booleans())
    def arrive(self, days, left, half):
        """A new, a late or a replaced scene. One that comes again is never smaller."""
        for day in days:
            own_left, rows = (self.coverage[day][0], SHAPE[0]) if day in self.coverage else (left, SHAPE[0] >> half)
            self.files[day] = f"S1_orbit37_202401{day:02}T053000_VV.tif"
            self._scene(self.files[day], day, own_left, rows)
            self.coverage[day] = own_left, rows
            self.stored.discard(day)
            self.errors.pop(day, None)

    @precondition(lambda self: self.stored & self.files.keys())
    @rule(count=st.integers(1, 16))
    def delete_inputs(self, count):
        for day in sorted(self.stored & self.files.keys())[:count]:
            (self.home / "incoming" / self.files.pop(day)).unlink()

    @rule(kind=st.sampled_from(["empty", "corrupt", "decibels", "undated", "text"]), day=st.integers(17, 20))
    def bad_file(self, kind, day):
        if not self.stored:
            return
        name = f"S1_orbit37_202401{day:02}T053000_VV.tif"
        path = self._scene({"undated": "orbit37_VV.tif", "text": "notes.txt"}.get(kind, name), day, compress="deflate")
        if kind == "corrupt":
            corrupt(path)
        elif kind == "decibels":
            geotiff(path, np.random.default_rng(day).normal(-12, 2, SHAPE))
        elif kind != "undated":
            path.write_bytes(b"")

    @rule()
    def move(self):
        self.count += 1
        self.home = self.home.rename(self.root / f"home{self.count}")

    @rule(after=st.integers(0, 80))
    def killed_night(self, after):
        with warnings.catch_warnings(action="ignore"), pytest.raises(Cut), failing(after, Cut()):  # noqa: PT012
            ts.run(self.home / "recipe.toml")
            raise Cut
        self._check_nothing_lost()

    @rule(kind=st.sampled_from(KINDS), start=st.integers(0, 600), then_delete=st.booleans())
    def night_with_an_outage(self, kind, start, then_delete):
        taken = set()
        with (
            warnings.catch_warnings(action="ignore"),
            suppress(ts.TilespeckleError),
            on_disk(Outage(kind, start), self.root),
        ):
            taken = {Path(path).name for store in ts.run(self.home / "recipe.toml").stores for path in store.new_scenes}
        self._check_nothing_lost()
        for day in [day for day, name in self.files.items() if name in taken and then_delete]:
            (self.home / "incoming" / self.files.pop(day)).unlink()

    def _check_nothing_lost(self):
        if self.errors:
            (store,) = self._stores()
            assert ts.verify(store).ok
            assert self._measure(store).keys() >= self.errors.keys()

    @rule()
    def night(self):
        if not self.coverage:
            return
        summary = self._run()
        assert not {Path(failure["path"]).name for failure in summary["failed"]} & {*self.files.values()}
        assert [store["action"] != "failed" for store in summary["stores"]] == [True], summary["failed"]
        (store,) = self._stores()
        assert ts.verify(store).ok
        found = self._measure(store)
        assert {day: count for day, (count, _) in found.items()} == {
            day: rows * SHAPE[1] for day, (_, rows) in self.coverage.items()
        }
        for day, (_, error) in found.items():
            assert error < 1.1 * self.errors.get(day, np.inf)
            self.errors[day] = min(error, self.errors.get(day, np.inf))
        self.stored = set(found)

    def _run(self):
        with warnings.catch_warnings(action="ignore"):
            return ts.run(self.home / "recipe.toml").to_dict()

    def _stores(self):
        return list((self.home / "archive").glob("[!.]*.zarr"))

    def _measure(self, store):
        """For each day, its valid pixels and its error in dB. Each must be the right date in the right place."""
        found, values = {}, pixels(store).VV
        left = round((float(values.x[0]) - 300_015) / 30)
        truth = GROUND[: values.sizes["y"], MARGIN + left :][:, : values.sizes["x"]]
        for day, plane in zip(values.time.dt.day.values.tolist(), values.values, strict=True):
            ratio = plane / (truth * level(day))
            assert abs(np.log(np.nanmean(plane) / np.mean(truth[np.isfinite(plane)] * level(day)))) < 0.08
            found[day] = int(np.isfinite(plane).sum()), float(np.sqrt(np.nanmean(np.square(10 * np.log10(ratio)))))
            assert found[day][1] < 2.4
        return found


@pytest.mark.slow
def test_any_life_of_an_archive():
    lives = int(os.environ.get("TILESPECKLE_TEST_LIVES", "8"))
    run_state_machine_as_test(Life, settings=settings(max_examples=lives, stateful_step_count=16))


class LifeInFreshProcesses(Life):
    def _run(self):
        command = [sys.executable, "-m", "tilespeckle", "run", self.home / "recipe.toml"]
        return json.loads(subprocess.run(command, capture_output=True, text=True).stdout)


@pytest.mark.slow
def test_nights_that_share_no_process():
    life = LifeInFreshProcesses()
    life.begin(4, 2)
    life.arrive([1, 2, 4], 0, half=True)
    life.night()
    life.delete_inputs(3)
    life.bad_file("corrupt", 18)
    life.move()
    life.arrive([2, 3, 5], -2, half=False)
    life.teardown()
