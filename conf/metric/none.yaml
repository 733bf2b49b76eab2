name: none
about: Only the built-in metrics; name a YAML file of yours to add one
_target_: null
