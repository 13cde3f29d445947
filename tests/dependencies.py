"""A mark that skips a test where constriction has no wheel for this Python version."""

from importlib.util import find_spec

import pytest

requires_constriction = pytest.mark.skipif(find_spec("constriction") is None, reason="constriction is not installed")
