"""A Zarr store of results: its format, and how it is read, written, checked and replaced."""
