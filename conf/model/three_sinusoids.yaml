defaults: [sinusoids, _self_]
name: three_sinusoids
about: Three complex sinusoids (Shen, section 8.3.3)
frequencies: [0.2, 0.5, 0.52]
phases: [0.0, 0.0, 1.0471975511965976]
