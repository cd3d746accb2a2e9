# The checks of `make lint`, from the same venv: `make lint` once, then `pre-commit install`.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff check, entry: .venv/bin/ruff check --fix, language: system, types: [python]}
      - {id: format, name: ruff format, entry: .venv/bin/ruff format, language: system, types: [python]}
      - {id: mypy, name: mypy, entry: .venv/bin/mypy, language: system, types: [python], pass_filenames: false}
      - {id: layers, name: imports, entry: .venv/bin/lint-imports, language: system, types: [python], pass_filenames: false}
