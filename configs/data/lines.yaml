kind: lines
