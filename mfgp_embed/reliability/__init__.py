"""Failure probabilities on a fitted model, the runs that narrow them, and designs that allow for scatter."""
