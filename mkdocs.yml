site_name: mfgp-embed
site_dir: build/site
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from another host
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: sphinx
            docstring_options: {warnings: false}
            heading_level: 3
            show_bases: false
            show_root_heading: true
            show_source: false
nav:
  - Overview: index.md
  - Tutorials:
      - From a table to the next runs: tutorial.md
      - A turbine with 85 inputs: turbine.md
  - How-to guides:
      - Prepare tables: tables.md
      - Use labels, errors, gradients and curves: kinds-of-data.md
      - Use Python: python.md
      - Validate and analyse: analysis.md
      - Read the report: report.md
      - Explore a model in a browser: explorer.md
      - Calibrate against tests: calibration.md
      - Choose the next runs: next-runs.md
      - Optimise a simulator: studies.md
      - Export to ONNX or OpenMDAO: export.md
      - Use the kernel in GPyTorch: gpytorch.md
      - Come from SMT or Emukit: other-libraries.md
      - Upgrade: upgrading.md
      - Contribute: contributing.md
  - Reference:
      - Command line: command-line.md
      - Settings: settings.md
      - Python API: api.md
      - Saved models: saved-models.md
      - Architecture: architecture.md
  - Method:
      - The model and its sampler: model.md
      - Other estimators: methods.md
      - Geodesic Monte Carlo: geodesic-monte-carlo.md
      - The paper's experiments: paper.md
      - Benchmarks: benchmarks.md
