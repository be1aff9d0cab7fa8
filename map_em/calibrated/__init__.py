"""The calibrated method: search few series at a time, against a bootstrapped noise floor."""
