"""Running one procedure without workers."""

from mfgp_embed.execution.runner import open_workers, run_together


def run_here(procedure):
    with open_workers(1, None) as workers:
        return run_together({"fit": procedure}, workers, None, False)["fit"]
