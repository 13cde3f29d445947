"""Estimation and synthesis of speckle."""
