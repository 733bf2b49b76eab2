_target_: nudged.Nudged
pull: 0.6
