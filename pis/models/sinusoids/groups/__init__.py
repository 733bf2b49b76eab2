"""The units of data.group share the frequencies. Each has its own amplitudes, phases, baseline and noise.

That is the multiband model of VanderPlas and Ivezić (2015) without its base terms, which all bands have in common.
"""
