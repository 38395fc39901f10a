site_name: calmonitor
site_dir: build/site
theme: {name: readthedocs}
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_source: false
            show_root_toc_entry: false
            # Some docstrings describe several arguments on one line.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
nav:
  - index.md
  - Start: [start/one-table.md, start/first-monitor.md, start/concepts.md]
  - How-to guides:
      - how-to/install.md
      - how-to/models.md
      - how-to/predictions.md
      - how-to/labelling.md
      - how-to/reviews.md
      - how-to/reports.md
      - how-to/serving.md
      - how-to/operations.md
  - Reference:
      - reference/configuration.md
      - reference/commands.md
      - reference/python.md
      - reference/inputs.md
      - reference/tables.md
      - reference/scoring.md
      - reference/mlflow.md
  - Explanation:
      - explanation/method.md
      - explanation/recalibration.md
      - explanation/diagnosis.md
      - explanation/cost.md
      - explanation/input-watch.md
      - explanation/labelling.md
      - explanation/prior-work.md
  - Evidence:
      - evidence/data.md
      - evidence/false-alarms.md
      - evidence/labelling.md
      - evidence/reviews.md
      - evidence/lifetimes.md
      - evidence/input-watch.md
      - evidence/peers.md
      - evidence/paper.md
      - evidence/speed.md
  - Maintaining: [maintaining/architecture.md, maintaining/extending.md]
