title: Time on normal4
description: >-
  The published seconds are from other hardware: one 2.27 GHz Xeon core.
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
replicates: 2
metrics: [seconds]
limits: {memory: 6GB}
published:
  - {data.n: 1e2, seconds: {OPT: "1.4", h=1: "0.40", h=2: "0.39", h=3: "0.43", h=4: "0.59", h=5: "1.1", h=6: "3.0"}}
  - {data.n: 1e3, seconds: {OPT: "31", h=1: "0.41", h=2: "0.54", h=3: "0.77", h=4: "1.9", h=5: "6.5", h=6: "26"}}
  - {data.n: 1e4, seconds: {OPT: "778", h=1: "0.56", h=2: "1.5", h=3: "4.1", h=4: "14", h=5: "58", h=6: "248"}}
  - {data.n: 1e5, seconds: {OPT: "over 128 GB", h=1: "2.9", h=2: "13", h=3: "41", h=4: "154", h=5: "616", h=6: "2638"}}
output: ../../runs/paper/normal4-seconds
