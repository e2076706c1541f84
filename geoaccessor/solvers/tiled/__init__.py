"""Maps of many targets, made tile by tile from skeletons of the samples."""
