"""From a law for the model to a controller for a plant."""
