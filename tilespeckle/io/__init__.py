"""Products in; Zarr and cloud-optimised GeoTIFF out."""
