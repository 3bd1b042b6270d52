title: Accuracy on gamma
description: >-
  FEE (dopt's) has dopt's default objective. With a λ it is the paper's objective, taken literally.
data: {example: gamma}
fit: {transform: linear, bounds: [0, 1], lookahead: 3, min_samples: 5}
estimators:
  OPT: {method: exact}
  LL-OPT: {}
  FEE (dopt's): {smooth: {}}
  FEE λ=1e-3: {smooth: {objective: paper, penalty: 1e-3}}
  FEE λ=1e-4: {smooth: {objective: paper, penalty: 1e-4}}
  KDE: {kde: {}}
sweep: {data.n: [1e2, 1e3, 1e4]}
replicates: 100
metrics: [hellinger]
points: 30_000
published:
  - {data.n: 1e2, hellinger: {OPT: "0.1749 (0.0323)", LL-OPT: "0.1674 (0.0221)", FEE (dopt's): "0.1341 (0.0223)", KDE: "0.0984 (0.0180)"}}
  - {data.n: 1e3, hellinger: {OPT: "0.0772 (0.0068)", LL-OPT: "0.0753 (0.0105)", FEE (dopt's): "0.0397 (0.0061)", KDE: "0.0474 (0.0036)"}}
  - {data.n: 1e4, hellinger: {OPT: "0.0385 (0.0020)", LL-OPT: "0.0385 (0.0043)", FEE (dopt's): "0.0192 (0.0020)", KDE: "0.0297 (0.0012)"}}
output: ../../runs/paper/gamma-accuracy
