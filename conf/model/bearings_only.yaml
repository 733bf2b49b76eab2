name: bearings_only
about: A target whose direction alone is measured, at uneven times, by a moving observer
_target_: pis.models.bearings_only.BearingsOnly
recommended: {sampler: bootstrap, particles: 10000, replications: 20}
bearing_sd: 0.03  # in radians. data.errors replaces it, in the file's unit
diffusion: 0.005  # of the target's white acceleration, in m^2/s^3
range: 5000.0  # prior mean of the distance at the start, in metres
range_sd: 1000.0  # its prior sd
first_bearing: null  # prior mean of the direction at the start, in the file's unit; null: a file's first bearing, or 1 radian in simulations
first_bearing_sd: 0.15  # its prior sd, in radians
speed_sd: 2.0  # prior sd of each component of the velocity, in m/s
compass: false  # bearings are degrees clockwise from north (y), not radians anticlockwise from east (x)
gap: 20.0  # mean seconds between simulated bearings
steps: 40  # simulated steps
priors:
  bearing_sd: [half_normal, 0.1]
  diffusion: null
