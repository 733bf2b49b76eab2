defaults: [systematic, _self_]
name: residual
about: The whole part of each expected count, then multinomial draws
scheme: residual
