# The turbine stage on a GPU, set up as the paper's airfoil case: mfgp-embed run configs/turbine_cuda.yaml
runs: ../mfgp_embed/datasets/turbine_train.csv
test: ../mfgp_embed/datasets/turbine_test.csv
output: [efficiency, reaction]
out: ../results/turbine_cuda
dim: 3
rho: 1
device: cuda
seed: 0
