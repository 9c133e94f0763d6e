# 100 million characters, split 90 / 5 / 5. data.path may also be the plain text8 file.
kind: hf
path: afmck/text8
split: train+validation+test
separate: false
length: 256
valid_fraction: 0.05
test_fraction: 0.05
