"""Where the chains and the optimisers begin."""
