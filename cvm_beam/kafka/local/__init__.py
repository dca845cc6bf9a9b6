"""Live reading in one process, as a feed for the DirectRunner."""
