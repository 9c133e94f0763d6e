blocks: 2
width: 64
heads: 4
time_width: 32
