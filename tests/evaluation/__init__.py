"""Scenes with a known truth, scores and peer filters, which the tests and the benchmarks share."""
