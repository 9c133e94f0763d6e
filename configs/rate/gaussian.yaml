_target_: ddiff.rates.Gaussian
bandwidth: null  # an eighth of the range, and at least 1
