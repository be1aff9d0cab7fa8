"""The VECM given its relations: parameter draws, forecasts and impulse responses."""
