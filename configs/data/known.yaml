kind: known
