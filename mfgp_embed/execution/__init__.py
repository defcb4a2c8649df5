"""Tasks, the workers that run them, and checkpoints. Nothing here knows of Gaussian processes."""
