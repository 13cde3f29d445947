"""Compare every kernel and whole job with its peer, in one run: `python -m benchmarks`"""

from benchmarks import jobs, kernels

print(kernels.build_report())
jobs.main()
