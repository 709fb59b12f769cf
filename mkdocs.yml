site_name: kfjax
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - model.md
  - shapes.md
  - estimators.md
  - learning.md
  - studies.md
  - continuous.md
  - nonlinear.md
  - precision.md
  - accelerators.md
  - performance.md
  - file-format.md
  - limits.md
  - translation.md
  - architecture.md
  - reference.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            inherited_members: true
            members_order: __all__
