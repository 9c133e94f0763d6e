blocks: 4
width: 128
heads: 4
time_width: 64
