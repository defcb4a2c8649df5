"""The one check of users' runs, whether they came from a file or from Python. Nothing here imports torch.

Files arrive as `Table`s in `from_tables.py`, and Python's arguments in `arrays.py`. Both end in `runs.check_runs`. The
`Schema` of the checked runs then reads every later table: points to predict at, and runs to test on.
"""
