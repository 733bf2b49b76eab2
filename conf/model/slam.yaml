defaults: [_robot, _self_]
name: slam
about: A robot that maps landmarks as it drives (FastSLAM)
_target_: pis.models.robot.slam.Slam
recommended: {sampler: rbpf, particles: 20000, replications: 3}
steps: 150
association: known  # or likeliest, which ignores the landmarks' numbers
gate: 4.0  # standard deviations beyond which a sighting is an outlier, or with likeliest a new landmark
capacity: 40  # most landmarks in a particle's map, with likeliest
