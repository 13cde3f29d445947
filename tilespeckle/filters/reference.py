"""The reference documentation of the filters, generated from their classes."""

from __future__ import annotations

import inspect
import textwrap

from tilespeckle.filters import get_filter_class

NOTATION = (
    "`z` is the pixel; `m` and `v` are the mean and variance of its window's valid pixels; `L` is the looks; "
    "`Cu² = 1/L`; `Ci² = v/m²`; `g(k) = Γ(k + ½) / (√k Γ(k))`."
)
_LINE_WIDTH = 110


def format_reference_entry(name: str) -> str:
    """Return the definition, options, halo, source and advice of the filter ``name``, as Markdown."""
    filter_type = get_filter_class(name)
    halo_rows, halo_columns = filter_type().halo
    halo_text = str(halo_rows) if halo_rows == halo_columns else f"{halo_rows} x {halo_columns}"
    items = [
        f"Use: {filter_type.advice}",
        *(f"Option `{key}`: {description}." for key, description in filter_type.describe_options().items()),
        f"Default halo: {halo_text} px.",
        f"Mean: {'preserved' if filter_type.keeps_mean else 'biased by definition'}.",
    ]
    if filter_type.matrix_form:
        items.append("Supports [polarimetric matrices](../how-to/polarimetry.md).")
    items.append(f"Source: {filter_type.source}")
    bullets = (textwrap.fill(item, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ") for item in items)
    definition = inspect.cleandoc(filter_type.__doc__ or "")
    return "\n\n".join([f"### {filter_type.name}", definition, "\n".join(bullets)]) + "\n"
