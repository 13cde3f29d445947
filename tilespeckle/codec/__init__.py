"""Compression with a bound on the relative error of every pixel's reflectivity."""
