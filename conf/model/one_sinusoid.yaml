defaults: [sinusoids, _self_]
name: one_sinusoid
about: One complex sinusoid (Shen, section 8.2)
frequencies: [0.5]
samples: 20
