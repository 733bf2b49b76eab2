defaults: [_filter, _self_]
name: auxiliary
about: Auxiliary particle filter, fully adapted where the model allows
_target_: pis.samplers.filters.auxiliary.Auxiliary
