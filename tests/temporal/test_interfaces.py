import pytest

from tilespeckle.filters import FILTERS, make_filter
from tilespeckle.temporal import METHODS, get_method_class
from tilespeckle.temporal.interfaces import get_aggregate_stride, get_default_method_name, supports_filter


@pytest.mark.parametrize("name", FILTERS)
def test_only_the_network_filter_supports_and_defaults_to_neighbours(name):
    filter = make_filter(name)
    unsupported = {method for method in METHODS if not supports_filter(get_method_class(method), filter)}
    expected = ("neighbours", set()) if name == "learned" else ("geometric", {"neighbours"})
    assert (get_default_method_name(filter), unsupported) == expected


def test_only_geometric_shares_a_trailing_aggregate_between_dates():
    strides = {method: get_aggregate_stride(get_method_class(method), 12) for method in METHODS}
    assert strides == {"neighbours": 1, "geometric": 4, "quegan": 1, "none": 1}
