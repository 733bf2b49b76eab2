defaults: [eis_mt, _self_]
name: is_gaussian
about: Importance sampling from a Gaussian about the mode
split: [0]
