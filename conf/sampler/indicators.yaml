name: indicators
about: Samples which sensors failed, and integrates the field out
_target_: pis.models.temperature.indicators.Indicators
