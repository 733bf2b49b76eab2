"""The twist for linear Gaussian dynamics, which needs no help from an ordinary filter, and so bears a vague start and
states without noise. In the order of reading:

- signals: the few combinations of the state that a row's density depends on
- sites: a Gaussian stand-in for each row's density
- passes: from the sites to a twist, and to the law of each signal
- approximation: repeats those two until they agree
- guide: an approximation kept for use at nearby parameters
- together: the evidence at many parameters, with one call of the density for them all
- filtering: each state given the rows so far
- measuring: how far that is from the twisted filter's answer
- rivals: other modes of the path, under heavy tails
- sampler: the sampler that puts these together
"""
