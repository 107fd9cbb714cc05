site_name: botorch-hetgp
nav:
  - Home: index.md
  - Tutorials:
      - tutorials/quickstart.md
      - tutorials/1_is_my_noise_constant.md
      - tutorials/2_replicate_or_explore.md
      - tutorials/3_a_lab_study.md
      - tutorials/4_noisy_optimisation.md
      - tutorials/5_finding_a_contour.md
      - tutorials/6_on_a_cluster.md
      - tutorials/7_on_a_gpu.md
      - tutorials/8_a_deep_kernel.md
      - tutorials/9_a_trade_off.md
      - tutorials/10_calibrating_an_epidemic.md
      - tutorials/11_in_real_use.md
  - From the shell: shell.md
  - Campaigns: campaigns.md
  - The rules of a lab: rules.md
  - Several objectives, and targets: objectives.md
  - Real use: real-use.md
  - Days, plates and shared seeds: blocks.md
  - Calibrating a simulator: calibration.md
  - Models: models.md
  - Your own kernel and mean: gpytorch.md
  - Tables and spaces: tables.md
  - Choosing runs: design.md
  - BoTorch and Ax: botorch-ax.md
  - Many sites: large.md
  - Method: method.md
  - Derivations: derivations.md
  - From R's hetGP: from-r.md
  - API: api.md
  - Benchmarks: benchmarks.md
  - File formats: formats.md
  - Limits: limits.md
validation:
  anchors: warn
hooks:
  - scripts/tutorial_pages.py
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
            docstring_options: {warn_missing_types: false}  # Campaign lists its options as keywords.
            filters: ["!^_"]
