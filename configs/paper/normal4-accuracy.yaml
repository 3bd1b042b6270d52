title: Accuracy on normal4
description: >-
  The published values do not follow from the distribution as the paper states it. Read them as upper bounds.
data: {example: normal4}
fit: {transform: linear, bounds: [0, 1], masses: empirical, min_samples: 5}
estimators:
  OPT: {method: exact}
  h=1: {lookahead: 1}
  h=2: {lookahead: 2}
  h=3: {lookahead: 3}
  h=4: {lookahead: 4}
  h=5: {lookahead: 5}
  h=6: {lookahead: 6}
sweep: {data.n: [1e2, 1e3, 1e4, 1e5]}
replicates: 5
metrics: [hellinger]
limits: {memory: 6GB}
published:
  - {data.n: 1e2, hellinger: {OPT: "0.561 (0.019)", h=1: "0.922", h=2: "0.612", h=3: "0.571", h=4: "0.564", h=5: "0.562", h=6: "0.561"}}
  - {data.n: 1e3, hellinger: {OPT: "0.383 (0.004)", h=1: "0.917", h=2: "0.391", h=3: "0.380", h=4: "0.383", h=5: "0.382", h=6: "0.382"}}
  - {data.n: 1e4, hellinger: {OPT: "0.258 (0.001)", h=1: "0.914", h=2: "0.253", h=3: "0.256", h=4: "0.258", h=5: "0.258", h=6: "0.258"}}
  - {data.n: 1e5, hellinger: {OPT: "out of memory", h=1: "0.916", h=2: "0.168", h=3: "0.171", h=4: "0.173", h=5: "0.173", h=6: "0.173"}}
output: ../../runs/paper/normal4-accuracy
