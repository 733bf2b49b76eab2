name: none
about: Filtering only
_target_: null
