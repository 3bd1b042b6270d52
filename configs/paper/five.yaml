title: Accuracy and marginals on five
description: >-
  FEE (dopt's) has dopt's default objective. With a λ it is the paper's objective, taken literally.
data: {example: five, n: 6000}
fit: {transform: linear, bounds: [0, 1], lookahead: 3, min_samples: 5}
estimators:
  LL-OPT: {}
  FEE (dopt's): {smooth: {}}
  FEE λ=1e-3: {smooth: {objective: paper, penalty: 1e-3}}
  FEE λ=1e-4: {smooth: {objective: paper, penalty: 1e-4}}
replicates: 2
metrics: [hellinger]
limits: {seconds: 600}
figures:
  - {kind: marginals, title: "Histograms of 10,000 draws, beside as many from the truth"}
published:
  - {hellinger: {LL-OPT: "0.31", FEE (dopt's): "0.27"}}
output: ../../runs/paper/five
