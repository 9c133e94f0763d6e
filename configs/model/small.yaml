blocks: 12
width: 768
heads: 12
time_width: 128
