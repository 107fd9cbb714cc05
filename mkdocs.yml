site_name: botorch-hetgp
nav:
  - Home: index.md
  - Models: models.md
  - Tables and spaces: tables.md
  - Choosing runs: design.md
  - BoTorch and Ax: botorch-ax.md
  - Campaigns: campaigns.md
  - Many sites: large.md
  - Method: method.md
  - Derivations: derivations.md
  - From R's hetGP: from-r.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - File formats: formats.md
  - Limits: limits.md
markdown_extensions:
  - tables
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_section_style: list
            filters: ["!^_"]
