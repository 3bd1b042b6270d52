# Compare estimators as the sample grows: `dopt run configs/experiment.yaml`, then open runs/experiment/report.html.
title: Steps, smoothing and KDE on ridge
data: {example: ridge}              # or {path: events.csv, columns: [longitude, latitude], held_out: 0.2}
fit: {bounds: [0, 1]}               # shared by dopt's estimators
estimators:
  paper: {transform: linear, lookahead: 3}
  default: {}
  smoothed: {transform: linear, smooth: {}}
  KDE: {kde: {bandwidth: cv}}
sweep:
  data.n: [100, 1000, 1e4]          # any key, by its dotted path
replicates: 3
metrics: [hellinger, log_likelihood, seconds]
points: 20_000
limits: {seconds: 60, memory: 2GB}
figures:
  - {x: data.n, y: hellinger}
  - {kind: density}
output: ../runs/experiment
