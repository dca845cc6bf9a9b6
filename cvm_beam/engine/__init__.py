"""The counting engine: a table of sketches that threads, pipelines and streams all drive.

Nothing here imports Beam or Kafka. Start with `sketch_table.py`, which states the contract.
"""
