title: A partition beside its triangulation
data: {example: semibeta, n: 1000}
fit: {transform: linear, bounds: [0, 1], lookahead: 3, min_samples: 5}
estimators:
  LL-OPT: {}
  FEE (dopt's): {smooth: {}}
  FEE λ=1e-4: {smooth: {objective: paper}}
metrics: [leaves]
figures: [{kind: partition, estimators: [LL-OPT]}, {kind: mesh}]
output: ../../runs/paper/triangulation
