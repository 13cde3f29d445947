"""Tile geometry, maps over tiles and reductions over tiles: the only code that builds Dask graphs."""
