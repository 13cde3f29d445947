"""The reasons for a layer's properties on which control flow depends. Any other reason is free text."""

from enum import StrEnum


class Reason(StrEnum):
    """Manifests and the attribute ``units_reason`` store these values, and later runs compare them: never edit one."""

    UNSIGNED_INTEGERS = "the values are unsigned integers"
    POSITIVE_INTEGERS = "the values are positive integers"
    POSITIVE_FLOATS = "the values are positive floats"
    UNITS_ARGUMENT = "they were given"
    DIRECTORY_NAME = "the folder's name"
