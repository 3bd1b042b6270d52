# Naive inexact OPT (NI-OPT): the full recursion, ended early at small counts and small volumes.
#   dopt run configs/ni-opt.yaml
data: {example: normal4, n: 1e5}
fit:
  method: exact      # or depth-first, which needs no table of regions but far more time
  min_samples: 50    # a region with at most this many rows is not cut
  max_depth: 12      # nor is one whose volume is 2^-12
  transform: linear
  bounds: [0, 1]
output: ../runs/ni-opt
