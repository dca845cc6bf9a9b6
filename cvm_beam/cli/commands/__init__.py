"""One module for each command, with its `FLAGS` by the title of their group, and `run(args)`."""
