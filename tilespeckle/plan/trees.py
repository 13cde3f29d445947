"""Which nodes of a DataTree hold backscatter."""

from __future__ import annotations

import xarray as xr

from tilespeckle.errors import InputError
from tilespeckle.io.metadata.roles import backscatter_in
from tilespeckle.pipeline.settings import Settings
from tilespeckle.plan.inspection import BY_SAMPLES, Band, inspect
from tilespeckle.plan.variable import LARGEST_TABLE


def nodes_to_filter(tree: xr.DataTree, settings: Settings) -> list[str]:
    """Their paths. As in a Dataset, small tables and layers with no speckle pass through, if there are images too."""
    nodes = {node.path: node.to_dataset() for node in tree.subtree}
    bands = {
        path: inspect(dataset, settings.units, settings.nodata, examiner=None).bands
        for path, dataset in nodes.items()
        if backscatter_in(dataset)
    }
    if not bands:
        raise InputError(f"No node of the tree ({', '.join(nodes)}) has an image of backscatter. If one is, rename it.")
    bands = {path: own for path, own in bands.items() if not all(map(_is_table, own))} or bands
    is_examined = settings.may_read and len(bands) > 1
    smooth = BY_SAMPLES.without_speckle([band for own in bands.values() for band in own]) if is_examined else []
    return [path for path, own in bands.items() if not all(band in smooth for band in own)]


def _is_table(band: Band) -> bool:
    return min(band.variable.values.extent.shape) <= LARGEST_TABLE
