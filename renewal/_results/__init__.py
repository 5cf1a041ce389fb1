"""Named values with their errors, and how they are shown as tables and charts."""
