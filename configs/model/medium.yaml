blocks: 24
width: 1024
heads: 16
time_width: 128
