title: Accuracy on semibeta
data: {example: semibeta}
fit: {transform: linear, bounds: [0, 1], masses: empirical, min_samples: 5}
estimators:
  OPT: {method: exact}
  h=1: {lookahead: 1}
  h=2: {lookahead: 2}
  h=3: {lookahead: 3}
  h=4: {lookahead: 4}
  h=5: {lookahead: 5}
sweep: {data.n: [1e2, 1e3, 1e4, 1e5]}
replicates: 10
metrics: [hellinger]
published:
  - {data.n: 1e2, hellinger: {OPT: "0.381 (0.048)", h=1: "0.451", h=2: "0.384", h=3: "0.392", h=4: "0.380", h=5: "0.388"}}
  - {data.n: 1e3, hellinger: {OPT: "0.183 (0.012)", h=1: "0.205", h=2: "0.183", h=3: "0.185", h=4: "0.180", h=5: "0.183"}}
  - {data.n: 1e4, hellinger: {OPT: "0.081 (0.004)", h=1: "0.102", h=2: "0.081", h=3: "0.082", h=4: "0.082", h=5: "0.081"}}
  - {data.n: 1e5, hellinger: {OPT: "0.034 (0.001)", h=1: "0.045", h=2: "0.035", h=3: "0.034", h=4: "0.034", h=5: "0.034"}}
output: ../../runs/paper/semibeta-accuracy
