site_name: rayfree
theme: {name: readthedocs, highlightjs: false}  # it would come from another host
exclude_docs: settings.py
validation: {anchors: warn, omitted_files: warn, unrecognized_links: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_root_heading: true, show_root_full_path: false, show_source: false, filters: ["!^_"]}
nav:
  - Tutorial: index.md
  - How to:
      - your-own-simulation.md
      - ice.md
      - fitting.md
      - particles.md
      - conditions.md
      - design.md
      - plugins.md
      - sweeps.md
      - clusters.md
  - The method:
      - method.md
      - tank.md
      - benchmarks.md
      - studies.md
  - Reference:
      - settings.md
      - formats.md
      - api.md
      - reference.md
      - architecture.md
