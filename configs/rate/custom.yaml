_target_: ddiff.rates.Custom
path: null  # a CSV or .npy file
ordinal: false
