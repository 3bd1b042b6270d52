title: LL-OPT, FEE and KDE on ridge
description: >-
  FEE (dopt's) has dopt's default objective. With a λ it is the paper's objective, taken literally.
data: {example: ridge}
fit: {transform: linear, bounds: [0, 1], lookahead: 3, min_samples: 5}
estimators:
  LL-OPT: {}
  FEE (dopt's): {smooth: {}}
  FEE λ=1e-3: {smooth: {objective: paper, penalty: 1e-3}}
  FEE λ=1e-4: {smooth: {objective: paper, penalty: 1e-4}}
  KDE: {kde: {}}
sweep: {data.n: [1e3, 1e4]}
metrics: [hellinger]
points: 50_000
figures: [{kind: density}]
output: ../../runs/paper/ridge
