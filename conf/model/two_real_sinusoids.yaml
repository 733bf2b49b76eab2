defaults: [sinusoids, _self_]
name: two_real_sinusoids
about: Two close real sinusoids (Shen, section 8.1)
frequencies: [0.24, 0.265]
amplitudes: 2.0
phases: [-0.5235987755982988, 0.6283185307179586]
samples: 20
real: true
