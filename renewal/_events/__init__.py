"""The states and events of a `Process`, as data that is checked before anything is solved."""
