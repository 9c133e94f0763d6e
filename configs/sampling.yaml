# The keys that every sampler takes, so that one sweep can cover them all.
steps: 128
grid: auto
kappa: null
eta: 1.0
multi_jump: auto
denoise: true
temperature: 1.0
top_p: 1.0
clamp: null
