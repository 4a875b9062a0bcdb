"""Model calibration: estimating from readings how a system differs from its model.

`samples` keeps the readings, `hydraulics` gives the model's values for the same moments, and
`residuals` weighs the differences. `fit` finds the `parameters` that make them smallest, and
`prediction` tests the result by simulation. The command and the live service both use them.

The command also takes its samples from a `recorded` history, keeps some for a `holdout` test, and
reports each parameter's `identifiability`.
"""
