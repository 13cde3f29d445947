"""No reader gets a wrong pixel."""

import threading

import numpy as np
import pytest
import xarray as xr
import zarr

import tilespeckle as ts
from tests.archive.conftest import at_once
from tests.scenes import geotiff
from tests.store.faults import Cut
from tilespeckle.io.storage import remote
from tilespeckle.io.storage.folder import BucketDirectory


def add(archive, *days):
    """Scenes whose level is their day."""
    for day in days:
        geotiff(archive.add(day)[0], day * np.random.default_rng(day).gamma(4.4, 1 / 4.4, (64, 80)))


def test_a_reader_across_a_late_scene_gets_its_date_or_an_error(archive):
    add(archive, 1, 3, 4)
    archive.run()
    opened = ts.open_stack(archive.store).VV
    add(archive, 5)
    archive.run()
    assert opened.mean(("y", "x")).values == pytest.approx([1, 3, 4], rel=0.05)
    add(archive, 2)
    archive.run()
    assert float(opened[0].mean()) == pytest.approx(1, rel=0.05)
    with pytest.raises(ts.TilespeckleError, match="open it again"):
        opened[1].compute()


@pytest.mark.parametrize(("zarr_format", "chunk"), [(2, "VV/1.0.0"), (3, "VV/c/1/0/0")])
def test_lost_and_edited_chunks_are_errors(tmp_path, zarr_format, chunk):
    ts.write(ts.simulate((32, 32), dates=3), store := tmp_path / "a.zarr", zarr_format=zarr_format)
    (store / chunk).unlink()
    zarr.open_array(store / "VV")[2] = 5
    with pytest.raises(ts.TilespeckleError, match="is missing"):
        ts.open_stack(store).VV[1].compute()
    with pytest.raises(ts.TilespeckleError, match="does not match its checksum"):
        ts.open_stack(store).VV[2].compute()


@pytest.fixture
def before_each_write(monkeypatch):
    """Call a function with the URL of each file on S3 that is about to be written or deleted."""

    def install(function):
        turn = threading.Lock()

        def watched(real):
            def write(self, key, *rest):
                with turn:
                    function((self / key).url)
                    return real(self, key, *rest)

            return write

        for name in ("put", "copy", "delete"):
            monkeypatch.setattr(BucketDirectory, name, watched(getattr(BucketDirectory, name)))

    return install


@pytest.mark.slow
@pytest.mark.parametrize("change", ["late", "reprocess"])
def test_on_s3_the_store_opens_and_is_right_at_every_moment(archive, s3, before_each_write, change):
    archive.configure(path=f"{s3}/archive")
    add(archive, 1, 2, 4)
    url, written = archive.report()["path"], []

    def look(path):
        written.append(path)
        if path.startswith(url) and "/.tilespeckle/" not in path:
            filesystem, key = remote.get_filesystem(url)
            found = xr.open_zarr(filesystem.get_mapper(key), chunks=None).VV
            assert found.mean(("y", "x")).values == pytest.approx(found.time.dt.day.values, rel=0.05)
            assert found.sizes["time"] >= 2

    before_each_write(look)
    if change == "late":
        add(archive, 3)
        archive.run()
        assert not [path for path in written if path.endswith(("VV/0.0.0", "VV/1.0.0"))]
    else:
        archive.configure(name="lee", path=f"{s3}/archive")
        archive.run("--reprocess")
    assert np.array_equal(ts.open_stack(url).VV, at_once(archive.incoming, "kuan" if change == "late" else "lee").VV)
    assert ts.verify(url).ok


@pytest.mark.slow
def test_a_move_on_s3_that_is_cut_short_is_completed_without_the_inputs(archive, s3, before_each_write):
    archive.configure(path=f"{s3}/archive")
    add(archive, 1, 3, 4)
    url, cuts = archive.report()["path"], []

    def cut(path):
        if path == f"{url}/VV/2.0.0" and not cuts:
            cuts.append(path)
            raise Cut

    before_each_write(cut)
    add(archive, 2)
    with pytest.raises(Cut):
        ts.run(archive.home / "recipe.toml")
    expected = at_once(archive.incoming)
    archive.clear()
    archive.run()
    assert np.array_equal(ts.open_stack(url).VV, expected.VV)
    assert ts.verify(url).ok
