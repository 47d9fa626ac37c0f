# The checks of `make test`, from the same environment. The tests take minutes, so they run before a push.
default_install_hook_types: [pre-commit, pre-push]
repos:
  - repo: local
    hooks:
      - { id: lint, name: make lint, entry: make lint, language: system, pass_filenames: false, stages: [pre-commit] }
      - { id: test, name: make test, entry: make test, language: system, pass_filenames: false, stages: [pre-push] }
