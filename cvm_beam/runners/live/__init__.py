"""A long-lived job on the DirectRunner, which cannot run one from a splittable DoFn."""
