# The paper's second example, for `python experiments/paper.py`. One direction should fail, and two should not.
data: example2
seed: 0
dims: [1, 2]
methods:
  paper: {method: paper, chains: 1}
  paper-from-data: {method: paper, chains: 1, start: data}
  # Chains of a fixed length bound the cost. experiments/paper_draws.py fits with no settings at all.
  default: {warmup: 100, draws: 100}
