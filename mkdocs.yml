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
      - tutorial-trajectory.md
      - tutorial-fit.md
      - tutorial-controller.md
  - Nonlinear programs:
      - coming-from-ipopt.md
      - opti.md
      - pyomo-ampl-jump.md
      - kinks.md
      - complementarity.md
      - sensitivities.md
      - many-solves.md
  - Control and estimation:
      - optimal-control.md
      - accuracy.md
      - phases.md
      - keeping.md
      - plots.md
      - simulation.md
      - estimation.md
      - mpc.md
      - deployment.md
  - Reference:
      - options.md
      - statuses.md
      - api.md
      - command-line.md
      - nl-files.md
      - examples.md
      - platforms.md
  - Inside:
      - method.md
      - code-generation.md
      - factorisation.md
      - performance.md
      - architecture.md
