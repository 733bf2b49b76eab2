defaults: [_robot, _self_]
name: robot_localization
about: A robot that finds itself on a known map, from a uniform prior
_target_: pis.models.robot.localization.Localization
recommended: {sampler: bootstrap, particles: 50000, replications: 4}
steps: 50
sensor: beams  # or landmarks, in simulations; a file's columns decide for themselves
map: null  # a PGM or PNG in which white is free, with the origin at its lower left, or a ROS map's YAML file; null: a nearly symmetric corridor
resolution: 0.1  # metres a pixel, unless a ROS map gives it
beams: 8  # simulated beams
field_of_view: 360.0  # degrees; all round, beams go anticlockwise from straight ahead, otherwise from right to left
beam_sd: 0.3  # metres
outliers: 0.05  # share of readings that are uniform noise
start: null  # the simulated robot's [x, y, heading] on the map; null: mid-corridor, or anywhere free
