"""The operators of events on several continuous axes, whose joint matrix is never formed."""
