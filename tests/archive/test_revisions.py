"""What an upgrade does to an archive: a new default, a new option, a new revision."""

import json
import sys
from types import SimpleNamespace

import pytest

from tests.scenes import assert_same, pixels
from tilespeckle import filters
from tilespeckle.filters.local import Kuan
from tilespeckle.temporal.geometric import Geometric


def record(archive):
    return json.loads(pixels(archive.store).VV.tilespeckle)


def test_an_archive_keeps_its_filter_when_the_default_changes(archive, monkeypatch):
    recipe = archive.home / "recipe.toml"
    recipe.write_text(recipe.read_text().replace('name = "kuan"', ""))
    monkeypatch.setattr(filters, "DEFAULT", "kuan")
    archive.add(1, 2)
    archive.run()
    monkeypatch.setattr(filters, "DEFAULT", "lee")
    assert archive.report()["action"] == "unchanged"
    archive.add(3)
    assert archive.report()["action"] == "appended"
    assert record(archive)["filter"] == "kuan"


def test_a_filter_that_was_named_is_not_taken_for_the_default(archive):
    archive.add(1)
    archive.run()
    recipe = archive.home / "recipe.toml"
    recipe.write_text(recipe.read_text().replace('name = "kuan"', ""))
    assert "filter.name was 'kuan'" in archive.run(status=2)["failed"][0]["error"]


def test_a_new_option_at_its_default_changes_nothing(archive, monkeypatch):
    class Wider(Kuan):
        strength: float = 1.0

    archive.add(1, 2)
    archive.run()
    monkeypatch.setitem(sys.modules, "tilespeckle.filters.wider", SimpleNamespace(Wider=Wider))
    monkeypatch.setitem(filters.FILTERS, "kuan", "wider.Wider")
    assert archive.report()["action"] == "unchanged"
    archive.configure("span = 3\nlooks = 4.4\nrho_x = 0\nstrength = 2.0")
    assert "filter.strength was unset and is 2.0" in archive.run(status=2)["failed"][0]["error"]


@pytest.mark.parametrize(("revised", "part"), [(Kuan, "filter"), (Geometric, "temporal")])
def test_the_store_says_which_dates_have_which_revision(archive, monkeypatch, revised, part):
    kept = [0, 1]
    archive.add(1, 2, 4)
    assert "revision" not in json.dumps(archive.run()).replace(str(archive.home), "")
    before, old = pixels(archive.store), revised.revision
    monkeypatch.setattr(revised, "revision", 99)
    assert archive.report()["action"] == "unchanged"

    archive.add(3, 5)
    report = archive.report()
    assert [date[8:10] for date in report["dates_written"]] == ["03", "04", "05"]
    assert "revision 99" in report["revision"]
    assert_same(pixels(archive.store).isel(time=kept), before.isel(time=kept))
    (earlier,) = record(archive)["earlier_revisions"]
    assert (record(archive)["revisions"][part], earlier["revisions"][part], earlier["dates"]) == (99, old, kept)
    assert archive.report()["action"] == "unchanged"

    assert "revision" not in archive.report("--reprocess")
    assert "earlier_revisions" not in record(archive)
