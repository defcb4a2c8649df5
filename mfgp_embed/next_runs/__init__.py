"""What to run next: the goal, the space that is searched, and the criteria that choose runs in it."""
