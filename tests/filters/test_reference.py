import pytest

from tilespeckle.filters import FILTERS, get_filter_class


@pytest.mark.parametrize("name", FILTERS)
def test_every_option_has_a_description(name):
    assert all(field.description for field in get_filter_class(name).model_fields.values())
