"""Bounds that the product does not meet yet. Each stays as it is, and its test fails once the product meets it."""

import pytest


def expect_a_miss(request, when, reason):
    request.applymarker(pytest.mark.xfail(when, reason=reason, strict=True, raises=AssertionError))
