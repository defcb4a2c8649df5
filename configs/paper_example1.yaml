# The paper's first example, for `python experiments/paper.py`. Each method is a set of MultiFidelityGP arguments.
data: example1
seed: 0
dims: [1]
methods:
  paper: {method: paper, chains: 1}
  paper-from-data: {method: paper, chains: 1, start: data}
  default: {}
# A single-level GP on the expensive runs along the true direction, and the multi-fidelity GP on all ten inputs.
baselines: true
