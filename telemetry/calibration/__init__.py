"""Model calibration: estimating from readings how a system differs from its model.

`samples` keeps the readings, `hydraulics` gives the model's values for the same moments, and
`residuals` weighs the differences. `fit` finds the `parameters` that make them smallest, and
`prediction` tests the result by simulation. The command and the live service both use them.
"""
