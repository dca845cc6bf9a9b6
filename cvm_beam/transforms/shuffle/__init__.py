"""How sketches get from the bundles that gathered them to the step that merges them.

Runners find saved state by the labels of these steps, so the labels must not change, and no new
composite transform may wrap them.
"""
