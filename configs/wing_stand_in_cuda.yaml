# The 85-input stand-in on a GPU, set up as the paper's airfoil case: mfgp-embed run configs/wing_stand_in_cuda.yaml
runs: ../mfgp_embed/datasets/wing_stand_in_train.csv
test: ../mfgp_embed/datasets/wing_stand_in_test.csv
output: [lift_to_drag, pitching_moment]
out: ../results/wing_stand_in_cuda
dim: 3
rho: 1
device: cuda
seed: 0
