site_name: becalm
site_description: Ground states, spectra and dynamics of Bose–Einstein condensates
use_directory_urls: false # so that the site can be read straight from disk
exclude_docs: figures/

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

extra_css: [formulas.css]

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - method.md
  - Guide:
      - laboratory.md
      - warnings.md
      - minima.md
      - models.md
      - dipoles.md
      - spinors.md
      - radial.md
      - stationary.md
      - excitations.md
      - dynamics.md
      - files.md
      - backends.md
      - pytorch.md
      - clusters.md
  - Reference:
      - conventions.md
      - api.md
      - format.md
      - paper.md
      - slp.md
      - performance.md
      - contributing.md
      - architecture.md

validation:
  anchors: warn
  omitted_files: warn

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.superfences
