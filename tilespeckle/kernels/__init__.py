"""Shared numba kernels and helpers. Kernels are serial and release the GIL; Dask provides the parallelism."""
