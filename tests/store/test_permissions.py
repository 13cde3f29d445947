"""An output that is replaced, extended or repaired keeps its permissions, and its staging copy is no more open."""

import os
import stat
import struct

import pytest
import xarray as xr

import tilespeckle as ts
from tests.scenes import scene
from tilespeckle.io.storage.folder import Directory

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")

RECIPE = '[input]\nsource = "in"\n[filter]\nname = "boxcar"\nlooks = 4.4\nrho_x = 0\n[output]\npath = "out"\n'


@pytest.fixture(autouse=True)
def usual_umask():
    previous_umask = os.umask(0o022)
    yield
    os.umask(previous_umask)


@pytest.fixture
def group_id():
    """A group other than the process's own, where this user may set one."""
    return 4321 if os.geteuid() == 0 else max(os.getgroups(), default=os.getegid())


@pytest.fixture
def staging_modes(tmp_path, monkeypatch):
    """The modes that the staging directories had whenever a file was moved into place."""
    modes = set()
    real_replace = os.replace

    def record_and_replace(source, target):
        modes.update(get_mode(path) for name in ("new", "parts") for path in tmp_path.rglob(f".*.{name}"))
        real_replace(source, target)

    monkeypatch.setattr(os, "replace", record_and_replace)
    return modes


def get_mode(path):
    return stat.S_IMODE(path.stat().st_mode)


def set_permissions(root, directory_mode, file_mode, group_id):
    for path in (root, *root.rglob("*")):
        os.chown(path, -1, group_id)
        path.chmod(directory_mode if path.is_dir() else file_mode)


def get_permissions(root):
    return {(get_mode(path), path.stat().st_gid) for path in (root, *root.rglob("*"))}


def create_archive(tmp_path):
    (tmp_path / "recipe.toml").write_text(RECIPE)
    for day in (1, 20):
        scene(tmp_path / "in", day)
    (report,) = ts.run(tmp_path / "recipe.toml").stores
    return tmp_path / report.path


@pytest.mark.parametrize(("directory_mode", "file_mode"), [(0o700, 0o600), (0o2770, 0o660)])
@pytest.mark.parametrize(("day", "action"), [(10, "revised"), (30, "appended"), (20, "reprocessed")])
def test_a_run_keeps_the_permissions_of_a_store(
    tmp_path, group_id, staging_modes, directory_mode, file_mode, day, action
):
    store = create_archive(tmp_path)
    with pytest.warns(UserWarning, match="not recognized"):
        (xr.open_zarr(store).VV > 0.1).rename("water").drop_vars(["spatial_ref"]).to_zarr(store, mode="a")
    set_permissions(store, directory_mode, file_mode, group_id)
    scene(tmp_path / "in", day)
    (report,) = ts.run(tmp_path / "recipe.toml", reprocess=action == "reprocessed").stores
    assert report.action == action
    assert get_permissions(store) == {(directory_mode, group_id), (file_mode, group_id)}
    assert staging_modes == (set() if action == "appended" else {directory_mode})


def test_a_revision_keeps_the_mode_and_acl_of_each_entry(tmp_path):
    store = create_archive(tmp_path)
    (store / "VV").chmod(0o750)
    entries = [(0x01, 7, -1), (0x02, 5, 4321), (0x04, 0, -1), (0x10, 5, -1), (0x20, 0, -1)]  # one other user may read
    acl = struct.pack("<I", 2) + b"".join(struct.pack("<HHi", *entry) for entry in entries)
    try:
        os.setxattr(store, "system.posix_acl_access", acl)
    except (AttributeError, OSError):
        pytest.skip("the file system has no ACLs")
    scene(tmp_path / "in", 10)
    assert ts.run(tmp_path / "recipe.toml").stores[0].action == "revised"
    assert os.getxattr(store, "system.posix_acl_access") == acl
    assert (get_mode(store / "VV"), get_mode(store / "time")) == (0o750, 0o755)


def test_a_repair_keeps_permissions(tmp_path, group_id):
    store = create_archive(tmp_path)
    set_permissions(store, 0o750, 0o640, group_id)
    next((store / "VV").glob("[0-9]*")).unlink()
    assert ts.verify(store, repair=True).ok
    assert get_permissions(store) == {(0o750, group_id), (0o640, group_id)}


@pytest.mark.parametrize(("name", "dates"), [("a.zarr", 2), ("a.tif", 1), ("a.tif", 2), ("a.nc", 2)])
def test_overwrite_keeps_permissions(tmp_path, group_id, staging_modes, name, dates):
    output = tmp_path / name
    ts.write(ts.simulate((32, 32), dates=dates), output)
    set_permissions(output, 0o750, 0o640, group_id)
    staging_modes.clear()
    ts.write(ts.simulate((40, 40), dates=dates * 2 - 1), output, overwrite=True)
    assert get_permissions(output) == {(0o640, group_id), (0o750 if output.is_dir() else 0o640, group_id)}
    assert staging_modes == {0o750}


def test_the_staging_directory_of_an_interrupted_run_is_restricted_too(tmp_path, staging_modes):
    output = tmp_path / "a.nc"
    ts.write(ts.simulate((32, 32)), output)
    (tmp_path / ".a.nc.parts").mkdir()
    output.chmod(0o600)
    staging_modes.clear()
    ts.write(ts.simulate((32, 32)), output, overwrite=True)
    assert staging_modes == {0o700}


def test_the_draft_of_a_private_file_is_private(tmp_path):
    (tmp_path / "report.html").touch(0o640)
    with Directory(str(tmp_path)).atomic_write("report.html") as draft:
        assert get_mode(tmp_path / draft) == 0o600
    assert get_mode(tmp_path / "report.html") == 0o640


@pytest.mark.parametrize("name", ["a.zarr", "a.tif"])
def test_a_read_only_directory_is_not_replaced(tmp_path, monkeypatch, name):
    stack = ts.simulate((8, 8), dates=2).compute()
    ts.write(stack, tmp_path / name)
    (tmp_path / name).chmod(0o500)
    if os.geteuid() == 0:  # root may write anywhere
        monkeypatch.setattr(os, "access", lambda path, mode: bool(os.stat(path).st_mode >> 6 & mode))
    with pytest.raises(ts.TilespeckleError, match="read-only"):
        ts.write(2 * stack, tmp_path / name, overwrite=True)
    assert os.listdir(tmp_path) == [name]
    assert (ts.open_stack(tmp_path / name).VV.values == stack.VV.values).all()
