"""A `Process`: its states, and its events as data that is checked before anything is solved."""
