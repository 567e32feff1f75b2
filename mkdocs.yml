site_name: casadi_penalty
site_description: A fast exact-penalty SQP solver for CasADi models
strict: true
theme:
  name: readthedocs
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions: [tables, fenced_code]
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
            show_if_no_docstring: true
            inherited_members: true
            merge_init_into_class: true
            members_order: source
            heading_level: 3
            filters: ["!^_"]
nav:
  - index.md
  - Tutorials:
      - tutorial-controller.md
  - Using it:
      - getting-started.md
      - coming-from-ipopt.md
      - opti.md
      - kinks.md
      - complementarity.md
      - sensitivities.md
      - many-solves.md
      - plots.md
      - command-line.md
      - pyomo-ampl-jump.md
      - nl-files.md
  - Control:
      - optimal-control.md
      - accuracy.md
      - phases.md
      - keeping.md
      - simulation.md
      - estimation.md
      - mpc.md
      - deployment.md
  - Reference:
      - options.md
      - statuses.md
      - api.md
      - platforms.md
  - Inside:
      - method.md
      - code-generation.md
      - factorisation.md
      - performance.md
      - architecture.md
