"""Small services that know nothing of the model."""
