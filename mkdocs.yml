site_name: geoaccessor
site_description: Kriging for GeoPandas and xarray, with distances that are not straight lines
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
nav:
  - Quick start: index.md
  - Guides:
      - guides/auto.md
      - guides/map.md
      - guides/families.md
      - guides/areas.md
      - guides/check.md
      - guides/distance.md
      - guides/estuary.md
      - guides/networks.md
      - guides/globe.md
      - guides/fill.md
      - guides/space-time.md
      - guides/deformation.md
      - guides/further-models.md
      - guides/large-data.md
      - guides/plugins.md
  - Background:
      - validity.md
      - methods.md
      - conversion.md
      - inputs.md
      - performance.md
  - Reference:
      - reference/api.md
      - reference/plugins.md
      - reference/files.md
      - development.md
