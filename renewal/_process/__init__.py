"""`Process`: a model from a user's states and transitions."""
