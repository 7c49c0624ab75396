"""From the user's X, y, weights, groups and dates to a standardised sample. Nothing here knows a model."""
