_target_: ddiff.rates.Lattice
ring: false
