"""The one check of users' runs, whether they came from a file or from Python. Nothing here imports torch.

Either becomes a `Table`. Files go through `files.py` and Python's arguments through `arrays.py`, and both end in
`runs.check_runs`. The `Schema` of the checked runs reads every later table: points to predict at, and further runs.
"""
