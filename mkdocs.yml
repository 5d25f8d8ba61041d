# Build with `make docs`, which first makes the installed layout that the API reference is read from.
site_name: dmpjnet
site_description: A PyTorch Lightning framework and model zoo for the DMPJFRFT
use_directory_urls: false # so that the pages also open straight from the disk
exclude_docs: "*.py"
hooks: [docs/theme/repository_pages.py]
watch: [README.md]

nav:
  - Home: index.md
  - Training and comparing:
      - Training: training.md
      - Long runs and clusters: cluster.md
      - Long series: long-series.md
      - Large graphs: large-graphs.md
      - Imputation: imputation.md
      - Sampling: sampling.md
      - Forecasting: forecasting.md
      - Linear operators: operators.md
      - Changing graphs: changing-graphs.md
      - Degradations and tasks: degradations.md
      - Lightning: lightning.md
      - Data: data.md
      - Footage: footage.md
      - Zoo: zoo.md
      - Export: export.md
  - Restoring:
      - Sensor files: restoring.md
      - Video: video.md
  - How it works:
      - Transforms: transforms.md
      - The adaptive model: adaptive.md
      - The universal models: universal.md
      - The restoring pipelines: pipeline.md
      - Departures from the paper: paper.md
      - Architecture: architecture.md
  - Measurements:
      - Results: results.md
      - Performance: performance.md
  - API reference:
      - Overview: api/index.md
      - Lightning modules: api/lightning.md
      - Degradations and tasks: api/degradations.md
      - Models and the zoo: api/models.md
      - Restoring: api/restoring.md
      - Transforms: api/transforms.md
      - Graphs: api/graphs.md
      - Thresholds: api/thresholds.md

# --strict turns each of these warnings into a failure.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false # web fonts would need a network
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
extra_css: [theme/extra.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - tables
  - toc:
      permalink: true
      toc_depth: 3
      # The anchors that GitHub makes, so that one link works both there and on the site.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"]+' # so that a name is also found inside code
  - mkdocstrings:
      handlers:
        python:
          paths: [build/installed]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            extensions: [docs/theme/example_sections.py, docs/theme/threshold_values.py]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            line_length: 80
            show_bases: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
