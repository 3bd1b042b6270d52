title: Steps and FEE on gamma at 10,000 rows
description: >-
  FEE (dopt's) has dopt's default objective. With a λ it is the paper's objective, taken literally.
data: {example: gamma, n: 1e4}
fit: {transform: linear, bounds: [0, 1], lookahead: 3, min_samples: 5}
estimators:
  LL-OPT: {}
  FEE (dopt's): {smooth: {}}
  FEE λ=1e-3: {smooth: {objective: paper, penalty: 1e-3}}
  FEE λ=1e-4: {smooth: {objective: paper, penalty: 1e-4}}
metrics: [hellinger]
figures: [{kind: density}]
output: ../../runs/paper/gamma-curves
