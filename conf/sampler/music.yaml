defaults: [periodogram, _self_]
name: music
about: Root-MUSIC with forward-backward averaging
method: music
