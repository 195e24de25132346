site_name: mssm-dist
site_description: Massive mixed smooth models for single-trial EEG
site_dir: build/site
strict: true
# Plain .html links let the site be read from a folder, without a server.
use_directory_urls: false

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            # The arguments of a pydantic class, such as Job, are in no signature that can be read.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Overview: index.md
  - Start:
      - Tutorial: start/tutorial.md
      - Choosing a model: start/choosing.md
      - Coming from mgcv: start/mgcv.md
  - How-to:
      - Import recordings: how-to/recordings.md
      - Import tables: how-to/tables.md
      - Work with studies: how-to/studies.md
      - Fit a whole head: how-to/jobs.md
      - Test and check a model: how-to/inference.md
      - Ask for effects and ERP measures: how-to/effects.md
      - Test the whole head: how-to/head-test.md
      - Correct for overlap: how-to/overlap.md
      - Plot and report: how-to/plots.md
      - Model times to an event: how-to/hazards.md
      - Write a likelihood: how-to/ex-gaussian.md
      - Run on a cluster: how-to/cluster.md
      - Estimate time and memory: how-to/sizing.md
  - Reference:
      - Python API: reference/api.md
      - Command line: reference/cli.md
      - Formulas: reference/formulas.md
      - Families: reference/families.md
      - Faults: reference/faults.md
      - Limits: reference/limits.md
      - Upgrading: reference/upgrading.md
      - Linux, macOS and Windows: reference/platforms.md
      - Format of studies: reference/study-format.md
      - Formats of results and models: reference/formats.md
  - Method:
      - Fitting: method/methods.md
      - Inference: method/inference.md
      - L-qEFS: method/lqefs.md
      - Simulations: method/simulations.md
      - Benchmarks: method/benchmarks.md
      - Architecture: architecture.md
  - Glossary: glossary.md
