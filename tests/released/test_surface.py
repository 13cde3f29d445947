"""What a program written against a release may use. Later releases add to it, and take nothing away."""

import json

import pytest

from tests.released.make import COMMITS, HERE, surface

SURFACES = {commit: json.loads((HERE / f"{commit}.json").read_text()) for commit in COMMITS}


def each(kind):
    return pytest.mark.parametrize(
        ("commit", "name"), [(commit, name) for commit in SURFACES for name in SURFACES[commit][kind]]
    )


@pytest.fixture(scope="module")
def today():
    return json.loads(json.dumps(surface()))


@pytest.mark.parametrize("commit", COMMITS)
@pytest.mark.parametrize("kind", ["names", "noise"])
def test_the_names_remain(today, commit, kind):
    assert set(today[kind]) >= set(SURFACES[commit][kind])


@each("functions")
def test_a_function_takes_the_calls_that_it_took(today, commit, name):
    old, new = SURFACES[commit]["functions"][name], today["functions"][name]
    assert {key: new.get(key) for key in old} == old
    positional = [key for key, (kind, _) in old.items() if kind == "POSITIONAL_OR_KEYWORD"]
    assert list(new)[: len(positional)] == positional
    assert [key for key in new.keys() - old.keys() if new[key][1] is None] == []  # nothing new is required


@pytest.mark.parametrize(
    ("commit", "kind"),
    [(commit, kind) for commit in SURFACES for kind in ("commands", "recipe", "results") if kind in SURFACES[commit]],
)
def test_the_flags_the_recipe_keys_and_the_members_of_results_remain(today, commit, kind):
    released = SURFACES[commit][kind]
    assert [(name, key) for name, keys in released.items() for key in keys if key not in today[kind][name]] == []


@each("filters")
def test_a_filter_keeps_its_options_and_their_defaults(today, commit, name):
    assert today["filters"][name].items() >= SURFACES[commit]["filters"][name].items()
