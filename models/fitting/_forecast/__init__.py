"""The life that each unit has left."""
