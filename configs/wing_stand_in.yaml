# The 85-input wing stand-in. Paths are relative to this file.
runs: ../mfgp_embed/datasets/wing_stand_in_train.csv
test: ../mfgp_embed/datasets/wing_stand_in_test.csv
# Both are named, since any column that is not an output, the level or ignored becomes an input.
output: [lift_to_drag, pitching_moment]
out: ../results/wing_stand_in
seed: 0
