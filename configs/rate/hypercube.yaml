_target_: ddiff.rates.Hypercube
