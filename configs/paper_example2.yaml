# The paper's second example, for `python experiments/paper.py`. One direction should fail, and two should not.
data: example2
seed: 0
dims: [1, 2]
methods:
  paper: {method: paper, chains: 1}
  paper-from-data: {method: paper, chains: 1, start: data}
  default: {}
