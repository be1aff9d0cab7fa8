"""The VECM as a regression: its terms, lags and classical estimates."""
