name: visual_tracking
about: An object tracked through video frames by its colour histogram
_target_: pis.models.visual.model.VisualTracking
recommended: {sampler: bootstrap, particles: 1000, replications: 5}
box: null  # the target in the first frame, [left, top, width, height] in pixels; null: [20, 60, 16, 16], in generated scenes only
distance_sd: 0.2  # of the Bhattacharyya distance; smaller is more selective
position_sd: 0.1  # of the centre's noise in a frame, as a share of the box's size
velocity_sd: 0.05  # of the velocity's change in a frame, as a share of the box's size
steps: 60  # generated frames
clutter: 12  # generated blobs, some in one of the target's two colours
distractor: false  # generate a twin that meets the target halfway through
