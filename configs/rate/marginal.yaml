_target_: ddiff.rates.Marginal
stationary: null  # the data's token frequencies
