site_name: mmcore
site_dir: build/site
theme: readthedocs
nav:
  - Quick start: index.md
  - Guides:
      - Fitting: fitting.md
      - Tuning: tuning.md
      - Inference: inference.md
      - Groups and bounds: structure.md
      - Several outputs: outputs.md
      - Survival: survival.md
      - Mixtures: mixtures.md
      - Thresholding rules: shrinkage.md
      - Files and commands: files.md
      - Saved models: saving.md
      - Plots: plots.md
      - Dask: dask.md
      - MM algorithms: algorithms.md
      - Your own EM or MM algorithm: minimize.md
      - Writing plugins: plugins.md
  - Reference:
      - Architecture: architecture.md
      - From other packages: equivalents.md
      - Benchmarks: benchmarks.md
      - The papers: papers.md
      - References: references.md
      - Limits: limits.md
      - API: api.md
validation:
  links:
    anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            extensions: [unpack_typeddict]
            heading_level: 3
            show_source: false
            show_if_no_docstring: true
            filters: ["!^_"]
