kind: hf
