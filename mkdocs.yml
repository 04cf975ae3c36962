site_name: p4steer
strict: true
theme:
  name: readthedocs
  highlightjs: false  # It would be loaded from another site.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - How-to guides:
      - simulator.md
      - networks.md
      - own-traffic.md
      - middleboxes.md
      - own-algorithm.md
      - comparing.md
      - live.md
      - dynamics.md
  - Concepts:
      - concepts.md
      - planning.md
      - pipeline.md
      - reproduction.md
      - architecture.md
  - Reference:
      - running.md
      - formats.md
      - benchmarks.md
