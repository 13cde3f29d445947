import json
import shutil
from pathlib import Path

import pytest

from tests.scenes import pixels, scene
from tilespeckle.archive.recipe import Recipe
from tilespeckle.filters import make_filter
from tilespeckle.filters.stack import MAJORITY_TABLE, encode_table

PIPELINES = Path(__file__).parents[2] / "pipelines"
LEAST = '[input]\nsource = "in"\n[output]\npath = "out"\n'


@pytest.mark.parametrize("name", ["full-scene", "time-series", "nightly-archive"])
def test_each_shipped_recipe_runs(tmp_path, command, name):
    recipe = shutil.copy(PIPELINES / f"{name}.toml", tmp_path)
    for day in (1,) if name == "full-scene" else (1, 13, 25):
        scene(Recipe.load(recipe).sources[0], day)
    (store,) = json.loads(command("run", recipe).out)["stores"]
    assert pixels(store["path"]).VV.notnull().all()
    assert Path(store["path"]).is_relative_to(tmp_path)


def test_utf_16_recipe_is_rejected_with_the_required_encoding(tmp_path, command):
    (tmp_path / "a.toml").write_text(LEAST, "utf-16")
    assert "is not TOML in UTF-8" in command("run", tmp_path / "a.toml", status=2).err


def test_a_byte_order_mark_and_windows_line_ends_change_nothing(tmp_path):
    (tmp_path / "a.toml").write_text(LEAST)
    (tmp_path / "b.toml").write_bytes(LEAST.replace("\n", "\r\n").encode("utf-8-sig"))
    assert Recipe.load(tmp_path / "a.toml") == Recipe.load(tmp_path / "b.toml")
    assert Recipe.load(tmp_path / "a.toml").sources == [str(tmp_path / "in")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LEAST + "[filtre]", "Unknown key 'filtre'. Did you mean 'filter'?"),
        (LEAST + "pth = 1", "in [output]: Unknown key 'pth'. Did you mean 'path'?"),
        (LEAST + '[filter]\nname = "lee"\nwindw = 5', "Did you mean 'window'?"),
        (LEAST + '[filter]\nname = "lee"\nwindow = 4', "odd"),
        (LEAST + '[filter]\nname = "leee"', "Did you mean 'lee'?"),
        (LEAST + "[filter]\nspan = true", "[filter] span is True"),
        (LEAST + "[filter]\nspan = 0", "span is 0"),
        (LEAST + "[filter]\nrho_x = 0.2", "give looks too"),
        (LEAST + 'codec = "pyramid"', "max_error"),
        ("filter = 3\n" + LEAST, "[filter] is 3; it must be a table"),
        ('[input]\nsource = "in"', "[output] is missing"),
        (LEAST.replace('"in"', '""'), "[input] source is ''"),
        (LEAST.replace('"out"', '"in"'), "a folder of its own"),
        ("[input", "is not TOML"),
    ],
)
def test_a_fault_in_a_recipe_is_named(tmp_path, command, text, message):
    (tmp_path / "a.toml").write_text(text)
    assert message in command("run", tmp_path / "a.toml", status=2).err


@pytest.mark.parametrize(
    ("name", "key", "value"), [("kriging", "model", '{"nugget": 2}'), ("stack", "table", encode_table(MAJORITY_TABLE))]
)
def test_a_filters_file_is_found_beside_the_recipe(tmp_path, name, key, value):
    expected = make_filter(name, **{key: value})
    if name == "stack":
        expected.save(tmp_path / "own.json")
    else:
        (tmp_path / "own.json").write_text(value)
    for given in ("own.json", value):
        (tmp_path / "a.toml").write_text(f"{LEAST}[filter]\nname = '{name}'\n{key} = '{given}'")
        assert Recipe.load(tmp_path / "a.toml").settings.filter == expected
