defaults: [systematic, _self_]
name: none
about: Never resample, which is plain sequential importance sampling
scheme: none
