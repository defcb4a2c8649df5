# The stand-in for the paper's 85-input case, for `python experiments/paper.py`.
data: wing
seed: 0
dims: [1, 2, 3]
model: {rho: 1}
methods:
  # The paper takes the median of 200 accepted moves. An HMC move goes much further than a Metropolis one.
  paper: {method: paper, chains: 1, objective: posterior, draws: 20, max_iterations: 20}
  default: {}
