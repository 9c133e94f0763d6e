_target_: ddiff.rates.Uniform
