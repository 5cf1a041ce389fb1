"""The questions that a result can ask of an operator."""
