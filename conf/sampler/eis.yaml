defaults: [eis_mt, _self_]
name: eis
about: Efficient importance sampling, with nothing tracked
split: [1]
