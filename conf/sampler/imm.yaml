name: imm
about: Interacting multiple model filter
_target_: pis.samplers.filters.gaussian.InteractingModes
