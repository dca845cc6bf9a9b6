"""What both ways of reading share: the plan, the reader, watermarks and resuming."""
