"""Training of the `learned` filter, on drawn scenes only. Run `python -m training --help`."""
