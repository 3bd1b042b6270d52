title: Exact OPT's time against the rows
description: >-
  The published seconds are from other hardware: one 2.27 GHz Xeon core.
data: {example: normal4}
fit: {transform: linear, bounds: [0, 1], masses: empirical, min_samples: 5}
estimators:
  OPT: {method: exact}
sweep: {data.n: [1e2, 3e2, 1e3, 3e3, 1e4, 3e4]}
metrics: [seconds, memory]
figures: [{y: seconds}]
published:
  - {data.n: 1e2, seconds: {OPT: "1.4"}}
  - {data.n: 1e3, seconds: {OPT: "31"}}
  - {data.n: 1e4, seconds: {OPT: "778"}}
output: ../../runs/paper/exact-by-rows
