inputs:
  span: [8, 12]
  reynolds: {log: [1e5, 1e7]}
  ribs: {integer: [3, 9]}
  metal: {choices: [steel, alloy]}
levels: {coarse: 1, fine: 2}
objectives: {efficiency: maximize}
constraints: {stress: [null, 300]}
input_constraints: [{weights: {span: 1, ribs: -2}, range: [null, 4]}]
runs: earlier.csv
sizes: [6, 3]
budget: 40
out: study
model: {dim: 1, chains: 1, warmup: 8, draws: 4, n_jobs: 1}
