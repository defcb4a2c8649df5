"""The one check of users' runs, whether they came from a file or from Python. Nothing here imports torch."""
