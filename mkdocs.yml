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
  - Tutorials:
      - index.md
      - ice.md
      - muons.md
      - telescopes.md
      - tank.md
      - rings.md
  - How-to guides:
      - your-own-simulation.md
      - fitting.md
      - particles.md
      - conditions.md
      - systematics.md
      - design.md
      - sweeps.md
      - production.md
      - frameworks.md
      - clusters.md
      - plugins.md
  - Explanation:
      - method.md
      - benchmarks.md
      - studies.md
      - architecture.md
  - Reference:
      - glossary.md
      - settings.md
      - formats.md
      - api.md
      - reference.md
