"""The `.geostat` accessors: turn a frame or raster into observations, then delegate."""
