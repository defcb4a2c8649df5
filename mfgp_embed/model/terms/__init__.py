"""The terms whose sum is each level's own kernel."""
