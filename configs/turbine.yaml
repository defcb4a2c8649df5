# The 85-input turbine stage, as `make demo` fits it. Paths are relative to this file.
runs: ../mfgp_embed/datasets/turbine_train.csv
test: ../mfgp_embed/datasets/turbine_test.csv
# Both are named, since any column that is not an output, the level or ignored becomes an input.
output: [efficiency, reaction]
out: ../results/turbine
seed: 0
