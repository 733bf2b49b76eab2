name: indicators
about: Samples which sensors failed, and integrates the field out
_target_: pis.samplers.static.indicators.Indicators
