"""Simulated scenes with a known reflectivity."""
