blocks: 4
width: 256
heads: 4
time_width: 64
