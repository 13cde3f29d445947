"""A test that is slow for its many cases keeps one of them in the README's command. `-m slow` runs the others."""

import pytest


def sweep(name, cases, **options):
    """`pytest.mark.parametrize` for one argument, with all cases but the first marked slow."""
    first, *others = cases
    slow = [pytest.param(one, marks=pytest.mark.slow) for one in others]
    return pytest.mark.parametrize(name, [first, *slow], **options)
