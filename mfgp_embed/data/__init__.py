"""The one check of users' runs, whether they came from a file or from Python. Nothing here imports torch.

Files arrive through `tables.read_runs`, and Python's arguments through `arrays.py`. Both end in `runs.check_runs`. The
`Schema` of the checked runs then reads every later table: points to predict at, and runs to test on.
"""
