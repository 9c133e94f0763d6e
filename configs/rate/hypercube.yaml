_target_: ddiff.rates.Hypercube
tokens: 2
