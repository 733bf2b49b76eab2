defaults: [sinusoids, _self_]
name: ten_sinusoids
about: Ten complex sinusoids in 25 samples (Shen, section 8.3.5)
frequencies: [0.2, 0.3, 0.32, 0.5, 0.52, 0.7, 0.75, 0.8, 0.82, 0.9]
phases: [0, 0, 0, 0, 0.7853981633974483, 0, 0, 0, 0, 0]
