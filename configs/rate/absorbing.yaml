_target_: ddiff.rates.Absorbing
