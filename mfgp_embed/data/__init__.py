"""The one check of users' runs, whether they came from a file or from Python. Nothing here imports torch.

Either becomes a `Table`: a file in `tables.read_runs`, and Python's arguments in `arrays.py`. Both then go to
`runs.check_runs`. The `Schema` of the checked runs reads every later table: points to predict at, and further runs.
"""
