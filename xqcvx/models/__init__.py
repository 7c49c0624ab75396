"""A folder for each model, behind the `Fit` protocol of base.py. One model sees only what another exports."""
