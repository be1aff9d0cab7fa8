"""What follows from the posterior given the relations: forecasts and impulse responses."""
