title: Exact OPT's time against the columns
description: >-
  Two normal columns and the rest uniform, at 1,000 rows. The paper finds it prohibitive from eight columns.
data: {n: 1000}
fit: {transform: linear, bounds: [0, 1], masses: empirical, min_samples: 5}
estimators:
  OPT: {method: exact}
sweep: {data.example: [normal2, normal3, normal4, normal5, normal6, normal7, normal8, normal9, normal10]}
metrics: [seconds, memory]
limits: {seconds: 60, memory: 6GB}
figures: [{y: seconds}]
output: ../../runs/paper/exact-by-columns
