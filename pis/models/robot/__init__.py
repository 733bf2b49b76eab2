"""A wheeled robot in a plane: localisation on a known map, and SLAM."""
