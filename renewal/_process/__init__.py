"""`Process`, the model that users write: it hands its events to the layers below."""
