"""Fixed, sliding and calendar windows over arrays of times."""
