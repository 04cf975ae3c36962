site_name: p4steer
strict: true
theme:
  name: readthedocs
  highlightjs: false  # It would be loaded from another site.
extra_css:  # The theme keeps each cell on one line, which hides the right of most tables.
  - "data:text/css,.rst-content table.docutils :is(td,th){white-space:normal} .rst-content td code{white-space:nowrap}"
markdown_extensions:
  - pymdownx.superfences  # It shows the name of a file above its text.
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
      - tcp.md
      - networks.md
      - own-traffic.md
      - middleboxes.md
      - own-algorithm.md
      - own-p4.md
      - python.md
      - questions.md
      - comparing.md
      - forecasts.md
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
      - results.md
      - columns.md
      - benchmarks.md
