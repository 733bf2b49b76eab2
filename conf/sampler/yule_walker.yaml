defaults: [periodogram, _self_]
name: yule_walker
about: High-order Yule-Walker with rank reduction
method: yule_walker
