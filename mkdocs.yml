site_name: tilespeckle
site_description: Remove speckle from SAR scenes, time series and polarimetric matrices
use_directory_urls: false

theme:
  variant: classic
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]
  palette:
    primary: blue grey

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_overloads: false
            members: false

markdown_extensions: [tables, pymdownx.superfences, { toc: { permalink: true } }]

nav:
  - Overview: index.md
  - Tutorials:
      - tutorials/quick-start.md
      - tutorials/gallery.md
  - How-to guides:
      - how-to/read-your-data.md
      - how-to/one-grid.md
      - how-to/choose-a-filter.md
      - how-to/write-results.md
      - how-to/judge-a-result.md
      - how-to/run-an-archive.md
      - how-to/deploy.md
      - how-to/use-a-gpu.md
      - how-to/polarimetry.md
      - how-to/machine-learning.md
      - how-to/migrate.md
      - how-to/other-tools.md
  - Explanation:
      - explanation/quality.md
      - explanation/learned.md
      - explanation/dct.md
      - explanation/time-series.md
      - explanation/noise.md
      - explanation/dark-pixels.md
      - explanation/resampling.md
      - explanation/benchmarks.md
      - explanation/architecture.md
  - Reference:
      - reference/commands.md
      - reference/python.md
      - reference/recipes.md
      - reference/inputs.md
      - reference/filters.md
      - reference/noise-model.md
      - reference/analysis.md
      - reference/scores.md
      - reference/papers.md
      - reference/samples.md
      - reference/store-format.md
      - reference/codec.md
      - reference/glossary.md
